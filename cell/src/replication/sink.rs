//! Streams the answer to a peer's call from a task of its own.

use cellgate_proto::Refusal;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

/// Messages that are ready before the peer takes them.
const AHEAD: usize = 2;

/// The messages of an answer, as tonic takes them.
pub type Answers<T> = ReceiverStream<Result<T, Status>>;

/// Takes the messages of one answer, as fast as the peer does.
pub struct Sink<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Sink<T> {
    pub async fn send(&self, message: T) -> Result<(), Refusal> {
        self.0.send(Ok(message)).await.map_err(|_| Refusal::cancelled("the peer has left"))
    }
}

/// Runs `produce` until it ends, or finds that the peer has left.
pub fn stream<T: Send + 'static, F>(produce: impl FnOnce(Sink<T>) -> F) -> Answers<T>
where
    F: Future<Output = Result<(), Refusal>> + Send + 'static,
{
    let (sender, answers) = mpsc::channel(AHEAD);
    let producing = produce(Sink(sender.clone()));
    tokio::spawn(async move {
        if let Err(refusal) = producing.await {
            let _ = sender.send(Err(refusal.into())).await;
        }
    });
    ReceiverStream::new(answers)
}
