//! An HTTP load generator that costs little beside the server.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

const CONNECTIONS: usize = 16;

/// A request's bytes, and text that its answer must have.
pub type Exchange = (String, &'static str);

pub fn get(path: &str, expected: &'static str) -> Exchange {
    (format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"), expected)
}

pub fn health() -> Vec<Exchange> {
    vec![get("/healthz", "200 OK")]
}

pub struct Connection(TcpStream, Box<[u8; 4096]>);

impl Connection {
    pub async fn open(url: &str) -> Self {
        let socket = TcpStream::connect(url.trim_start_matches("http://")).await.unwrap();
        socket.set_nodelay(true).unwrap();
        Self(socket, Box::new([0; 4096]))
    }

    /// Whether the answer is as expected. Every server here sends one in a single write.
    pub async fn ask(&mut self, (request, expected): &Exchange) -> bool {
        self.0.write_all(request.as_bytes()).await.unwrap();
        let length = self.0.read(&mut self.1[..]).await.unwrap();
        str::from_utf8(&self.1[..length]).unwrap().contains(expected)
    }
}

fn share(exchanges: &[Exchange], connection: usize, of: usize) -> impl Iterator<Item = &Exchange> {
    exchanges.iter().cycle().skip(connection * exchanges.len() / of)
}

/// Requests a second over keep-alive connections, each waiting for its answer.
pub async fn rate(url: &str, exchanges: &[Exchange]) -> f64 {
    let began = Instant::now();
    answered_in(Duration::from_secs(2), url, exchanges).await as f64 / began.elapsed().as_secs_f64()
}

/// How many requests are answered in `span`, by the method of [`rate`].
pub async fn answered_in(span: Duration, url: &str, exchanges: &[Exchange]) -> usize {
    let began = Instant::now();
    let run = async |n| {
        let mut connection = Connection::open(url).await;
        let mut count = 0;
        for exchange in share(exchanges, n, CONNECTIONS).take_while(|_| began.elapsed() < span) {
            assert!(connection.ask(exchange).await, "{exchange:?}");
            count += 1;
        }
        count
    };
    join_all((0..CONNECTIONS).map(run)).await.into_iter().sum()
}

/// Each request's milliseconds, while each connection sends one every `interval` until `done`.
pub async fn paced(
    url: &str,
    exchanges: &[Exchange],
    connections: usize,
    interval: Duration,
    done: impl Fn() -> bool,
) -> Vec<f64> {
    let run = async |n| {
        let mut connection = Connection::open(url).await;
        let mut ticks = tokio::time::interval(interval);
        let mut times = Vec::new();
        for exchange in share(exchanges, n, connections).take_while(|_| !done()) {
            ticks.tick().await;
            let sent = Instant::now();
            assert!(connection.ask(exchange).await, "{exchange:?}");
            times.push(sent.elapsed().as_secs_f64() * 1000.0);
        }
        times
    };
    join_all((0..connections).map(run)).await.concat()
}
