//! Real NATS servers, and a cable to them that can be cut.

use std::{fs, path::Path, process::Stdio};

use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    net::{TcpListener, TcpStream},
    process::{Child, Command},
    sync::watch,
};

use super::{Muster, client, free_port, until};

pub struct Nats {
    servers: Vec<Server>,
    folder: TempDir,
}

struct Server {
    port: u16,
    monitor: String,
    child: Option<Child>,
}

impl Nats {
    /// They sync each message, as the manual advises.
    pub async fn start(count: usize) -> Self {
        Self::with(count, "sync_interval: always", "").await
    }

    /// `jetstream` goes in that block of the configuration, and `more` beside it.
    pub async fn with(count: usize, jetstream: &str, more: &str) -> Self {
        let routes = Vec::from_iter((0..count).map(|_| format!("127.0.0.1:{}", free_port())));
        let all = Vec::from_iter(routes.iter().map(|route| format!("nats://{route}")));
        Self::configured(count, |n, folder| {
            let cluster = format!(
                "cluster {{ name: test, listen: {:?}, no_advertise: true, routes: {all:?} }}",
                routes[n]
            );
            let cluster = if count > 1 { &cluster } else { "" };
            format!("jetstream {{\nstore_dir: {folder:?}\n{jetstream}\n}}\n{cluster}\n{more}\n")
        })
        .await
    }

    /// `config` gives a server's configuration, from its number and its folder.
    pub async fn configured(count: usize, config: impl Fn(usize, &Path) -> String) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let server = |n| {
            let text = config(n, &folder.path().join(format!("{n}")));
            fs::write(folder.path().join(format!("{n}.conf")), text).unwrap();
            Server {
                port: free_port(),
                monitor: format!("http://127.0.0.1:{}", free_port()),
                child: None,
            }
        };
        let mut nats = Self { servers: (0..count).map(server).collect(), folder };
        for n in 0..count {
            nats.resume(n).await;
        }

        nats.whole().await;
        nats
    }

    pub async fn resume(&mut self, n: usize) {
        let Server { port, monitor, child } = &mut self.servers[n];
        let mut command =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/testnet/testnet"));
        command.args([
            "--nats",
            "--addr=127.0.0.1",
            &format!("--port={port}"),
            &format!("--name=s{n}"),
        ]);
        command.arg(format!("--http_port={}", monitor.rsplit(':').next().unwrap()));
        command.arg("--config").arg(self.folder.path().join(format!("{n}.conf")));
        command.arg("--log").arg(self.folder.path().join(format!("{n}.log")));
        let child = child.insert(command.stdin(Stdio::null()).kill_on_drop(true).spawn().unwrap());
        until(async || {
            assert_eq!(child.try_wait().unwrap(), None, "NATS has exited");
            TcpStream::connect(("127.0.0.1", *port)).await.map_err(|error| error.to_string())
        })
        .await;
    }

    pub async fn kill(&mut self, n: usize) {
        self.servers[n].child.take().unwrap().kill().await.unwrap();
    }

    /// Waits until every server is current with every stream, and so any one may fail.
    pub async fn whole(&self) {
        for Server { monitor, .. } in &self.servers {
            until(async || {
                let answer = client().get(format!("{monitor}/healthz")).send().await;
                answer.and_then(|it| it.error_for_status()).map_err(|error| error.to_string())
            })
            .await;
        }
    }

    /// What the first server says of a stream.
    pub async fn stream(&self, name: &str) -> Value {
        let request =
            client().get(format!("{}/jsz?streams=true&config=true", self.servers[0].monitor));
        let report: Value = request.send().await.unwrap().json().await.unwrap();
        let accounts = report["account_details"].as_array().into_iter().flatten();
        let mut streams =
            accounts.filter_map(|account| account["stream_detail"].as_array()).flatten();
        streams.find(|stream| stream["name"] == name).cloned().unwrap_or_default()
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn address(&self, n: usize) -> String {
        format!("127.0.0.1:{}", self.servers[n].port)
    }

    #[allow(dead_code, reason = "for the benchmarks")]
    pub fn process(&self, n: usize) -> u32 {
        self.servers[n].child.as_ref().and_then(Child::id).unwrap()
    }

    pub fn monitors(&self) -> Vec<String> {
        self.servers.iter().map(|server| format!("--nats-monitor={}", server.monitor)).collect()
    }

    pub fn flags(&self) -> Vec<String> {
        let urls = (0..self.servers.len()).map(|n| format!("--nats=nats://{}", self.address(n)));
        urls.chain(self.monitors()).collect()
    }

    /// A ready node.
    pub async fn node(&self, name: &str, flags: Vec<String>) -> Muster {
        Muster::serve([flags, self.flags()].concat(), &["--node-name", name]).await
    }

    pub async fn jetstream(&self) -> async_nats::jetstream::Context {
        async_nats::jetstream::new(async_nats::connect(self.address(0)).await.unwrap())
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        for n in (0..self.servers.len()).filter(|_| std::thread::panicking()) {
            let log =
                fs::read_to_string(self.folder.path().join(format!("{n}.log"))).unwrap_or_default();
            let lines = Vec::from_iter(log.lines().filter(|line| {
                !["[INF]", "Healthcheck", "to route"].iter().any(|it| line.contains(it))
            }));
            eprintln!("--- NATS {n} said:\n{}", lines[lines.len().saturating_sub(20)..].join("\n"));
        }
    }
}

/// One node's way to every server. While it is cut, bytes stop and nobody is told.
pub struct Cable {
    pub flags: Vec<String>,
    is_cut: watch::Sender<bool>,
}

impl Cable {
    pub async fn to(nats: &Nats) -> Self {
        let mut cable = Self { flags: nats.monitors(), is_cut: watch::Sender::new(false) };
        for server in (0..nats.servers.len()).map(|n| nats.address(n)) {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let is_cut = cable.is_cut.subscribe();
            cable.flags.push(format!("--nats={}", listener.local_addr().unwrap()));
            tokio::spawn(async move {
                while let Ok((near, _)) = listener.accept().await {
                    tokio::spawn(carry(near, server.clone(), is_cut.clone()));
                }
            });
        }
        cable
    }

    pub fn cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }
}

/// What was held up by a cut arrives after it, as it would over TCP.
async fn carry(
    mut near: TcpStream,
    server: String,
    mut is_cut: watch::Receiver<bool>,
) -> Option<()> {
    let mut far = TcpStream::connect(server).await.ok()?;
    near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
    let mut copy = std::pin::pin!(tokio::io::copy_bidirectional(&mut near, &mut far));
    loop {
        is_cut.wait_for(|is_cut| !is_cut).await.ok()?;
        tokio::select! {
            biased;
            changed = is_cut.changed() => changed.ok()?,
            _ = &mut copy => return None,
        }
    }
}

/// Waits until these nodes are current, and agree that one of them leads. Gives its place.
pub async fn leader_among(nodes: &[&Muster]) -> usize {
    until(async || {
        let all = futures_util::future::join_all(nodes.iter().map(|node| node.membership())).await;
        let leader = all.iter().position(|it| it["role"] == "leader");
        let agree = |leader: &usize| {
            all.iter().all(|it| it["leader"] == all[*leader]["node"] && it["degraded"] == false)
        };
        leader.filter(agree).ok_or(format!("{all:?}"))
    })
    .await
}
