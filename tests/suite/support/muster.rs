//! A running `muster`.

use std::{
    io::{BufRead, BufReader, Read},
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, Mutex},
};

use serde_json::Value;
use tempfile::TempDir;

use super::{client, dns::EMPTY_DNS, until};

/// The binary, with none of the caller's settings.
pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_muster"));
    for (name, _) in std::env::vars().filter(|(name, _)| {
        ["MUSTER_", "HOLD_", "AWS_"].iter().any(|prefix| name.starts_with(prefix))
    }) {
        command.env_remove(name);
    }

    // It must not read the user's session or AWS files, or ask an instance's metadata service.
    command.envs([
        ("MUSTER_SESSION", "/nonexistent/session.json"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_CONFIG_FILE", "/dev/null"),
        ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
    ]);

    // A check on an unknown `did:web` resolves it, and no question may leave this machine.
    command.env("MUSTER_DNS_SERVER", &*EMPTY_DNS);
    command.stdin(Stdio::null());
    command
}

/// `muster serve` on a free port. Those of `args` that start with `AWS_` or `HOLD_` set variables.
pub fn serving(data: &std::path::Path, args: &[String]) -> Command {
    let (variables, flags): (Vec<_>, Vec<_>) =
        args.iter().partition(|arg| arg.starts_with("AWS_") || arg.starts_with("HOLD_"));
    let mut command = command();
    command.args(["serve", "--listen=127.0.0.1:0", "--data"]).arg(data).args(flags);
    command.envs(variables.iter().filter_map(|variable| variable.split_once('=')));
    command
}

/// A `muster` process, which is killed when this is dropped.
pub struct Muster {
    pub url: String,
    pub child: Child,
    pub args: Vec<String>,
    folder: Option<Arc<TempDir>>,
    output: Arc<Mutex<String>>,
    client: reqwest::Client,
}

impl Muster {
    /// Serves from a new folder, and waits until it is ready.
    pub async fn serve(base: Vec<String>, extra: &[&str]) -> Self {
        let muster = Self::start(base, extra).await;
        muster.ready().await;
        muster
    }

    /// Serves from a new folder, and waits only until it listens.
    pub async fn start(mut args: Vec<String>, extra: &[&str]) -> Self {
        args.extend(extra.iter().map(ToString::to_string));
        Self::in_folder(args, Arc::new(tempfile::tempdir().unwrap())).await
    }

    async fn in_folder(args: Vec<String>, folder: Arc<TempDir>) -> Self {
        let mut muster = Self::spawn(&mut serving(folder.path(), &args)).await;
        muster.args = args;
        muster.folder = Some(folder);
        muster
    }

    /// Runs any command that listens.
    pub async fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let output = Arc::<Mutex<String>>::default();
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for pipe in pipes {
            let output = output.clone();
            std::thread::spawn(move || {
                BufReader::new(pipe)
                    .lines()
                    .map_while(Result::ok)
                    .for_each(|line| *output.lock().unwrap() += &(line + "\n"));
            });
        }

        let mut muster = Self {
            url: String::new(),
            child,
            args: Vec::new(),
            folder: None,
            output,
            client: client(),
        };
        muster.url = until(async || {
            assert_eq!(muster.child.try_wait().unwrap(), None, "muster has exited");
            let output = muster.output();
            let url = output
                .split("listening on ")
                .nth(1)
                .and_then(|rest| rest.split([' ', '\n', '"']).next());
            url.map(String::from).ok_or("not listening".into())
        })
        .await;
        muster
    }

    pub fn data(&self) -> PathBuf {
        self.folder.as_ref().unwrap().path().into()
    }

    /// A line of `/proc/<pid>/status`, such as `VmHWM`. Linux only.
    pub fn megabytes(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024 / 1_000_000
    }

    pub fn output(&self) -> String {
        self.output.lock().unwrap().clone()
    }

    pub async fn says(&self, text: &str) {
        until(async || self.output().contains(text).then_some(()).ok_or(format!("no {text:?}")))
            .await;
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub async fn terminate(&mut self) -> ExitStatus {
        self.signal("TERM");
        self.exit().await
    }

    pub async fn exit(&mut self) -> ExitStatus {
        until(async || self.child.try_wait().unwrap().ok_or("still running".into())).await
    }

    /// Starts a stopped muster again on its folder, with `args` as they now are.
    pub async fn resume(&mut self) {
        *self = Self::in_folder(self.args.clone(), self.folder.clone().unwrap()).await;
    }

    pub fn get(&self, path: &str) -> reqwest::RequestBuilder {
        self.client.get(format!("{}{path}", self.url))
    }

    pub fn post(&self, path: &str) -> reqwest::RequestBuilder {
        self.client.post(format!("{}{path}", self.url))
    }

    /// The status and body of a POST.
    pub async fn call(&self, path: &str, body: &Value) -> (u16, Value) {
        let response = self.post(path).json(body).send().await.unwrap();
        (response.status().as_u16(), response.json().await.unwrap())
    }

    /// One field of every page of a list, two items at a time.
    pub async fn pages(&self, method: &str, params: &[(&str, &str)], field: &str) -> Value {
        let mut items = Vec::new();
        let mut cursor = String::new();
        loop {
            let page =
                self.ok(method, &[params, &[("limit", "2"), ("cursor", &cursor)]].concat()).await;
            items.extend_from_slice(page[field].as_array().unwrap());
            let Some(next) = page["cursor"].as_str() else { return items.into() };
            cursor = next.into();
        }
    }

    pub async fn watch(&self, params: &[(&str, &str)]) -> Watcher {
        Watcher::of(self.get("/xrpc/io.atcr.acl.watch").query(params)).await
    }

    pub async fn is_ready(&self) -> bool {
        self.get("/readyz").send().await.unwrap().status() == 200
    }

    /// The node's status in its cluster.
    pub async fn membership(&self) -> Value {
        self.ok("getStatus", &[]).await["cluster"].take()
    }

    /// The lines of an export.
    pub async fn export(&self, trail: &str) -> Vec<Value> {
        let response = self.get("/xrpc/io.atcr.acl.exportAudit").query(&[("trail", trail)]).send();
        let text = response.await.unwrap().error_for_status().unwrap().text().await.unwrap();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The `admin` facts of the log that are of this act, such as `keyCreated`.
    pub async fn admin_acts(&self, act: &str) -> Vec<Value> {
        let facts = self.export("changes").await.into_iter().map(|line| line["admin"].clone());
        facts.filter(|fact| fact["act"].get(act).is_some()).collect()
    }

    pub async fn ready(&self) {
        until(async || self.is_ready().await.then_some(()).ok_or("not ready".into())).await;
    }

    /// The status and body of an `io.atcr.acl` query.
    pub async fn query(&self, method: &str, params: &[(&str, &str)]) -> (u16, Value) {
        let response =
            self.get(&format!("/xrpc/io.atcr.acl.{method}")).query(params).send().await.unwrap();
        (response.status().as_u16(), response.json().await.unwrap())
    }

    pub async fn ok(&self, method: &str, params: &[(&str, &str)]) -> Value {
        let (status, body) = self.query(method, params).await;
        assert_eq!(status, 200, "{method} {params:?}: {body}");
        body
    }

    pub async fn check(&self, hold: &str, subject: &str) -> Value {
        self.ok("check", &[("hold", hold), ("subject", subject)]).await
    }

    /// The reason for a write, with a `?` if the answer is degraded.
    pub async fn reason(&self, hold: &str, subject: &str) -> String {
        reason_of(&self.check(hold, subject).await)
    }

    /// The reason alone, for the moments after a start or a read, when an answer may still be degraded.
    pub async fn verdict(&self, hold: &str, subject: &str) -> String {
        self.reason(hold, subject).await.replace('?', "")
    }

    pub async fn becomes(&self, hold: &str, subject: &str, expected: &str) {
        until(async || {
            let (status, answer) =
                self.query("check", &[("hold", hold), ("subject", subject)]).await;
            // A cluster may refuse a check that its leader's death has cut short.
            if answer["error"] == "Unavailable" {
                return Err(answer.to_string());
            }
            assert_eq!(status, 200, "{answer}");
            let reason = reason_of(&answer);
            (reason == expected)
                .then_some(())
                .ok_or(format!("{subject} is {reason}, not {expected}"))
        })
        .await;
    }

    /// The first reason other than `old`.
    pub async fn leaves(&self, hold: &str, subject: &str, old: &str) -> Value {
        until(async || {
            let reason = self.check(hold, subject).await["reason"].take();
            (reason != old).then_some(reason).ok_or(format!("{subject} is still {old}"))
        })
        .await
    }

    /// The sum of the series whose lines contain `part`.
    pub async fn metric(&self, part: &str) -> u64 {
        let text = self.get("/metrics").send().await.unwrap().text().await.unwrap();
        let lines = text.lines().filter(|line| !line.starts_with('#') && line.contains(part));
        let values =
            lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64);
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no metric {part}"))
    }

    pub async fn reaches(&self, part: &str, least: u64) {
        until(async || {
            let value = self.metric(part).await;
            (value >= least).then_some(()).ok_or(format!("{part} is {value}, not {least}"))
        })
        .await;
    }

    /// Waits until the hold's repo has been read and confirmed, and a live stream vouches for it.
    /// Before that, muster may ask the PDS, and so get a new commit by a read and not as a frame.
    pub async fn follows(&self, hold: &str) {
        let time_of = |value: &Value| humantime::parse_rfc3339(value.as_str()?).ok();
        self.ready().await;

        until(async || {
            // While a stream vouches for a repo, the repo counts as confirmed at every moment.
            let now = time_of(&self.ok("getStatus", &[]).await["time"]).unwrap();
            let repo = self.query("explain", &[("hold", hold)]).await.1["repo"].take();
            let is_followed = repo["behind"] == false && time_of(&repo["confirmedAt"]) >= Some(now);
            is_followed.then_some(()).ok_or(format!("no stream vouches for {hold}: {repo}"))
        })
        .await;
    }

    /// Makes one commit with `write`, and waits until muster has applied its frame. No check is made
    /// meanwhile, since a check may have the repo read before the frame comes.
    pub async fn applies<T>(&self, write: impl Future<Output = T>) -> T {
        let applied = self.metric("\"applied\"").await;
        let written = write.await;
        self.reaches("\"applied\"", applied + 1).await;
        written
    }

    /// Waits until an account's handle is verified in the log. A check that needs no handle does
    /// not wait for one, so the look-up may still add an entry after such a check.
    pub async fn verifies_handle(&self, hold: &str, did: &str) {
        until(async || {
            let explained = self.query("explain", &[("hold", hold), ("subject", did)]).await.1;
            let is_verified = explained["identity"]["handleStatus"] == "verified";
            is_verified.then_some(()).ok_or(format!("{did} has no verified handle: {explained}"))
        })
        .await;
    }
}

fn reason_of(answer: &Value) -> String {
    let reason = answer["reason"].as_str().unwrap();
    assert_eq!(answer["allowed"], ["owner", "public", "member", "pattern"].contains(&reason));
    format!("{reason}{}", if answer["degraded"] == true { "?" } else { "" })
}

impl Drop for Muster {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- muster said:\n{}", self.output());
        }
    }
}

/// A `watch` stream, which is read only when a test asks for events.
pub struct Watcher {
    response: reqwest::Response,
    pending: Vec<u8>,
}

impl Watcher {
    pub async fn of(request: reqwest::RequestBuilder) -> Self {
        let response = request.send().await.unwrap().error_for_status().unwrap();
        Self { response, pending: Vec::new() }
    }

    /// The events up to and including the first that is `last`.
    pub async fn until(&mut self, last: impl Fn(&Value) -> bool) -> Vec<Value> {
        let mut events = Vec::new();
        let mut searched = 0;
        let deadline = tokio::time::Instant::now() + super::PATIENCE;
        while !events.last().is_some_and(&last) {
            let Some(end) = self.pending[searched..].iter().position(|byte| *byte == b'\n') else {
                searched = self.pending.len();
                let chunk = tokio::time::timeout_at(deadline, self.response.chunk())
                    .await
                    .expect("no such event came");
                self.pending.extend_from_slice(&chunk.unwrap().expect("the stream ended"));
                continue;
            };
            let rest = self.pending.split_off(std::mem::take(&mut searched) + end + 1);
            let line = std::mem::replace(&mut self.pending, rest);
            events.extend(
                line.strip_prefix(b"data: ")
                    .map(|data| serde_json::from_slice::<Value>(data).unwrap()),
            );
        }
        events
    }
}
