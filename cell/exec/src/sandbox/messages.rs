//! What the cell and a supervisor say to each other. Both are one build, so the format needs no version.

use std::{
    io::{self, IoSlice, IoSliceMut, Read},
    mem::MaybeUninit,
    os::{
        fd::{BorrowedFd, OwnedFd},
        unix::net::UnixStream,
    },
};

use prost::Message;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use tokio::io::{AsyncWriteExt, Interest};

const REPORT_BYTES: usize = 4096;

/// What a supervisor is to run, and within which limits.
#[derive(Message)]
pub struct Order {
    #[prost(string, tag = "1")]
    pub program: String,
    #[prost(string, repeated, tag = "2")]
    pub arguments: Vec<String>,
    #[prost(string, tag = "3")]
    pub working_directory: String,
    /// To be made before the action starts.
    #[prost(string, repeated, tag = "4")]
    pub directories: Vec<String>,
    #[prost(uint64, tag = "5")]
    pub timeout_millis: u64,
    #[prost(uint64, tag = "6")]
    pub memory_bytes: u64,
    #[prost(uint64, tag = "7")]
    pub processes: u64,
    #[prost(uint64, tag = "8")]
    pub output_bytes: u64,
}

/// Why an action ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum End {
    /// The sandbox could not be set up, or the program not be started.
    Failed = 0,
    /// The command does not fit its input tree.
    Invalid = 1,
    Exited = 2,
    TimedOut = 3,
    OverMemory = 4,
    OverOutput = 5,
}

/// If bubblewrap ran, three descriptors come with it: the input root, stdout and stderr.
#[derive(Message)]
pub struct Report {
    #[prost(enumeration = "End", tag = "1")]
    pub end: i32,
    #[prost(int32, tag = "2")]
    pub exit_code: i32,
    #[prost(string, tag = "3")]
    pub why: String,
}

pub async fn ask(socket: UnixStream, order: &Order) -> io::Result<(Report, Vec<OwnedFd>)> {
    socket.set_nonblocking(true)?;
    let (mut socket, order) = (tokio::net::UnixStream::from_std(socket)?, order.encode_to_vec());
    socket.write_all(&[&order.len().to_ne_bytes()[..], &order].concat()).await?;
    let receive = || {
        let (mut data, mut space) = ([0; REPORT_BYTES], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let got =
            rustix::net::recvmsg(&socket, &mut [IoSliceMut::new(&mut data)], &mut control, RecvFlags::CMSG_CLOEXEC)?;
        let handles = match control.drain().next() {
            Some(RecvAncillaryMessage::ScmRights(handles)) => handles.collect(),
            _ => Vec::new(),
        };
        match got.bytes {
            0 => Err(io::Error::other("it ended without a report")),
            length => Ok((Report::decode_length_delimited(&data[..length])?, handles)),
        }
    };
    socket.async_io(Interest::READABLE, receive).await
}

pub fn receive_order(mut socket: &UnixStream) -> io::Result<Order> {
    let mut length = [0; size_of::<usize>()];
    socket.read_exact(&mut length)?;
    let mut data = vec![0; usize::from_ne_bytes(length)];
    socket.read_exact(&mut data)?;
    Ok(Order::decode(&data[..])?)
}

pub fn send_report(socket: &UnixStream, mut report: Report, handles: &[BorrowedFd]) -> io::Result<()> {
    report.why.truncate(report.why.floor_char_boundary(REPORT_BYTES / 2));
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(3))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(handles));
    rustix::net::sendmsg(
        socket,
        &[IoSlice::new(&report.encode_length_delimited_to_vec())],
        &mut control,
        SendFlags::NOSIGNAL,
    )?;
    Ok(())
}
