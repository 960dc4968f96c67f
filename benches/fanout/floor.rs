//! The floor: a bare loop that writes flagcast's bytes to the same number of sockets.
//! It has no store, no environments, no heartbeats and no error handling.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    sync::{Arc, mpsc},
    thread,
};

use socket2::{Domain, Socket, Type};

enum Job {
    Keep(TcpStream),
    Write(Arc<str>),
}

pub fn run(port: u16, threads: usize) {
    let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    listener.set_tcp_nodelay(true).unwrap();
    listener.bind(&SocketAddr::from(([127, 0, 0, 1], port)).into()).unwrap();
    listener.listen(4096).unwrap();
    let writers: Vec<_> = (0..threads).map(|_| start_writer()).collect();

    for writer in writers.iter().cycle() {
        let mut socket = TcpStream::from(listener.accept().unwrap().0);
        let request = read(&mut socket);
        if request.starts_with("GET") {
            writer.send(Job::Keep(socket)).unwrap();
        } else if request.starts_with("POST") {
            let writers = writers.clone();
            thread::spawn(move || take_changes(socket, request, &writers));
        }
    }
}

fn start_writer() -> mpsc::Sender<Job> {
    let (sender, jobs) = mpsc::channel();
    thread::spawn(move || {
        let mut sockets = Vec::new();
        for job in jobs {
            match job {
                // Answered here, so that no change can overtake a client that has its 200.
                Job::Keep(mut socket) => {
                    socket
                        .write_all(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n")
                        .unwrap();
                    sockets.push(socket);
                }
                Job::Write(chunk) => {
                    sockets.iter_mut().for_each(|socket| drop(socket.write(chunk.as_bytes())))
                }
            }
        }
    });
    sender
}

fn take_changes(mut socket: TcpStream, mut request: String, writers: &[mpsc::Sender<Job>]) {
    while let Some((_, body)) = request.split_once("\r\n\r\n") {
        let event = format!("id: 1735229888760-1\nevent: environment_updated\ndata: {body}\n\n");
        let chunk: Arc<str> = format!("{:x}\r\n{event}\r\n", event.len()).into();
        writers.iter().for_each(|writer| writer.send(Job::Write(Arc::clone(&chunk))).unwrap());
        socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").unwrap();
        request = read(&mut socket);
    }
}

/// The driver sends each request in one write.
fn read(socket: &mut TcpStream) -> String {
    let mut buffer = [0; 1024];
    let length = socket.read(&mut buffer).unwrap_or(0);
    String::from_utf8_lossy(&buffer[..length]).into_owned()
}
