//! A scripted HTTP server on loopback.

use crate::support::Files;
use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

pub struct Server {
    pub url: String,
    /// Each request's connection number and path.
    log: Arc<Mutex<Vec<(usize, String)>>>,
}

pub fn answer(stream: &mut TcpStream, status: &str, headers: &str, body: &[u8]) {
    let head = format!("HTTP/1.1 {status}\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
    let _ = stream.write_all(&[head.as_bytes(), body].concat());
}

impl Server {
    /// `script` gets the path and how often it was asked for before, and says whether it has dealt with the request.
    /// Otherwise the whole file is sent, whatever range was asked for.
    pub fn start(files: &Files, script: impl Fn(&str, usize, &mut TcpStream) -> bool + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { url: format!("http://{}", listener.local_addr().unwrap()), log: Arc::default() };
        let shared = Arc::new((files.clone(), script, server.log.clone()));
        thread::spawn(move || {
            for (connection, mut stream) in listener.incoming().flatten().enumerate() {
                let shared = shared.clone();
                thread::spawn(move || {
                    let (files, script, log) = &*shared;
                    let mut lines = BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
                    while let Some(request) = lines.next() {
                        lines.find(String::is_empty);
                        let path = request.split(' ').nth(1).unwrap()[1..].to_owned();
                        let before = log.lock().unwrap().iter().filter(|(_, other)| *other == path).count();
                        log.lock().unwrap().push((connection, path.clone()));
                        match files.get(&path) {
                            _ if script(&path, before, &mut stream) => {}
                            Some(file) => answer(&mut stream, "200 OK", "", file),
                            None => answer(&mut stream, "404 Not Found", "", b""),
                        }
                    }
                });
            }
        });
        server
    }

    pub fn mpd(&self) -> String {
        format!("{}/manifest.mpd", self.url)
    }

    pub fn paths(&self) -> Vec<String> {
        self.log.lock().unwrap().iter().map(|(_, path)| path.clone()).collect()
    }

    pub fn requests(&self, path: &str) -> usize {
        self.paths().iter().filter(|other| *other == path).count()
    }

    pub fn connections(&self) -> usize {
        self.log.lock().unwrap().iter().map(|(connection, _)| connection + 1).max().unwrap_or(0)
    }
}
