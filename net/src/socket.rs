//! The options of every connection's socket.

use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use crate::read_ahead::ReadAhead;

pub fn tuned(stream: TcpStream) -> ReadAhead {
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));
    // These fail only on a socket that is broken already, which its first read reports.
    let _ = (stream.set_nodelay(true), SockRef::from(&stream).set_tcp_keepalive(&probes));
    ReadAhead::new(stream)
}
