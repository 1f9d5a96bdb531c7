//! A compressed file as tools write it: one member or several, and often zeros behind them that fill a tape's block.

use std::io::{self, BufRead, Read};

enum State<R, D> {
    Between(R),
    Within(D),
    Ended,
}

/// Reads the members one after the other. `D` decodes one, and takes no byte beyond it.
pub struct Members<R, D> {
    state: State<R, D>,
    open: fn(R) -> io::Result<D>,
    close: fn(D) -> R,
}

impl<R, D> Members<R, D> {
    pub fn new(input: R, open: fn(R) -> io::Result<D>, close: fn(D) -> R) -> Self {
        Self { state: State::Between(input), open, close }
    }
}

/// Says whether anything follows them.
fn skip_zeros(input: &mut impl BufRead) -> io::Result<bool> {
    loop {
        let buffered = input.fill_buf()?;
        let (length, zeros) = (buffered.len(), buffered.iter().take_while(|byte| **byte == 0).count());
        input.consume(zeros);
        if zeros < length || length == 0 {
            return Ok(length > 0);
        }
    }
}

impl<R: BufRead, D: Read> Read for Members<R, D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            match std::mem::replace(&mut self.state, State::Ended) {
                State::Between(mut input) => {
                    if skip_zeros(&mut input)? {
                        self.state = State::Within((self.open)(input)?);
                    }
                }
                State::Within(mut decoder) => match decoder.read(buffer) {
                    Ok(0) => self.state = State::Between((self.close)(decoder)),
                    outcome => {
                        self.state = State::Within(decoder);
                        return outcome;
                    }
                },
                State::Ended => break,
            }
        }
        Ok(0)
    }
}
