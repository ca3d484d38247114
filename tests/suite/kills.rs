//! Kills at random points of every kind of writing, torn journals, and a full disk.
//! `KILLS=1000 cargo test --test suite kills` runs more.

use std::{
    cell::{Cell, RefCell},
    fs,
    os::unix::fs::FileExt,
    path::Path,
    process::{Command, Stdio},
    time::Duration,
};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::{cli::run, support::*};

/// A folder is used for only this many kills, so that verifying it stays quick.
const KILLS_OF_A_FOLDER: u64 = 20;

async fn try_json(request: reqwest::RequestBuilder) -> Option<Value> {
    let response = request.send().await.ok()?;
    let status = response.status();
    let body = response.json::<Value>().await.ok()?;
    assert!(status.is_success() || status == 503, "{status}: {body}");
    status.is_success().then_some(body)
}

/// The count of entries in a folder that `muster verify` passes.
async fn verified(data: &Path) -> u64 {
    let (code, out, error) = run(command().arg("verify").arg("--data").arg(data)).await;
    assert_eq!(code, 0, "{out}{error}");
    out.split("entries").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

/// Adds the start of a batch after the last whole one, as a power cut in mid-write would leave it.
fn tear_journal(data: &Path, rng: &mut fastrand::Rng) {
    let files = fs::read_dir(data.join("db")).unwrap().map(|entry| entry.unwrap().path());
    let path = files.filter(|path| path.extension().is_some_and(|it| it == "jnl")).max().unwrap();
    let bytes = fs::read(&path).unwrap();

    // Past its end, a journal is zeros.
    let blocks = bytes.chunks(1 << 16).take_while(|block| block != &[0; 1 << 16]).count();
    let end =
        bytes[..bytes.len().min(blocks << 16)].iter().rposition(|byte| *byte != 0).unwrap() + 1;
    fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(&bytes[..rng.usize(1..30)], end as u64)
        .unwrap();
}

/// A data folder that outlives many musters, the work that is given to them, and what they acknowledged.
struct Yard {
    fake: Fake,
    http: reqwest::Client,
    data: tempfile::TempDir,
    /// The API's port, and the hold's port.
    ports: [u16; 2],
    owner: String,
    streamed: String,
    backfilled: String,
    count: Cell<u64>,
    /// What has been acknowledged: the highest position, blobs, and records of the hold's own repo.
    seq: Cell<u64>,
    blobs: RefCell<Vec<String>>,
    records: RefCell<Vec<String>>,
}

impl Yard {
    async fn new() -> Self {
        let fake = Fake::start().await;
        let owner = fake.account("owner.test");
        let streamed = fake.owner("streamed.test", &[]).0;
        let backfilled = fake.owner("read.test", &[]).0;
        let data = tempfile::tempdir().unwrap();
        let ports = [free_port(), free_port()];
        let http = client();
        Self {
            fake,
            http,
            data,
            ports,
            owner,
            streamed,
            backfilled,
            count: Cell::default(),
            seq: Cell::default(),
            blobs: RefCell::default(),
            records: RefCell::default(),
        }
    }

    fn flags(&self) -> Vec<String> {
        let hold = [
            format!("--hold-listen=127.0.0.1:{}", self.ports[1]),
            format!("--hold-owner={}", self.owner),
            "--hold-did=did:web:hold.test".into(),
        ];
        [&self.fake.flags("--relay")[..], &hold, &[format!("--listen=127.0.0.1:{}", self.ports[0])]]
            .concat()
    }

    fn start(&self) -> tokio::process::Child {
        let mut serve = tokio::process::Command::from(command());
        serve
            .args(["serve", "--log=error", "--data"])
            .arg(self.data.path())
            .args(self.flags())
            .kill_on_drop(true)
            .spawn()
            .unwrap()
    }

    fn next(&self) -> u64 {
        self.count.replace(self.count.get() + 1)
    }

    async fn indexed(&self, repo: &str) -> Option<()> {
        let rev = self.fake.repo(repo, |repo| repo.rev());
        let url = format!(
            "http://127.0.0.1:{}/xrpc/io.atcr.acl.check?hold={}&minRev={rev}",
            self.ports[0],
            team(repo)
        );
        let seq = try_json(self.http.get(url)).await?["seq"].as_u64()?;
        self.seq.set(self.seq.get().max(seq));
        Some(())
    }

    async fn ingest(&self) -> Option<()> {
        for n in [self.next(), self.next()] {
            self.fake.put(
                &self.streamed,
                BARRED,
                &(n % 50).to_string(),
                rule(&format!("did:key:z{n}")),
            );
        }
        self.indexed(&self.streamed).await
    }

    /// More records than one log entry takes, in a commit that cannot be chained.
    async fn backfill(&self) -> Option<()> {
        let record = rule(&format!("did:key:z{}", self.next()));
        self.fake.repo(&self.backfilled, |repo| {
            (0..850).for_each(|n| drop(repo.set(&format!("{CREW}/{n}"), Some(&record))))
        });
        self.fake.emit(self.fake.repo(&self.backfilled, |repo| repo.commit([])));
        self.indexed(&self.backfilled).await
    }

    fn hold(&self, method: &str) -> reqwest::RequestBuilder {
        let token = self.fake.token(&self.owner, "did:web:hold.test", method);
        self.http
            .post(format!("http://127.0.0.1:{}/xrpc/{method}", self.ports[1]))
            .bearer_auth(token)
    }

    async fn upload(&self) -> Option<()> {
        let bytes = self.next().to_string().repeat(20_000);
        let hex = data_encoding::HEXLOWER.encode(&Sha256::digest(&bytes));
        let id =
            try_json(self.hold("io.atcr.hold.initiateUpload").json(&json!({"digest": "later"})))
                .await?["uploadId"]
                .take();
        let part = try_json(
            self.hold("io.atcr.hold.uploadPart")
                .header("x-upload-id", id.as_str()?)
                .header("x-part-number", 1)
                .body(bytes),
        )
        .await?;
        let input = json!({"uploadId": id, "digest": format!("sha256:{hex}"), "parts": [{"partNumber": 1, "etag": part["etag"]}]});
        try_json(self.hold("io.atcr.hold.completeUpload").json(&input))
            .await
            .map(|_| self.blobs.borrow_mut().push(hex))
    }

    async fn own_write(&self) -> Option<()> {
        let input =
            json!({"repo": "did:web:hold.test", "collection": CREW, "record": rule("did:key:z")});
        let written = try_json(self.hold("com.atproto.repo.createRecord").json(&input)).await?;
        written["uri"].as_str().map(|uri| self.records.borrow_mut().push(uri.into()))
    }

    /// Does each kind of work again and again, and counts what succeeds.
    async fn work(&self, done: &[Cell<u32>; 4]) {
        until(async || {
            self.http
                .get(format!("http://127.0.0.1:{}/healthz", self.ports[1]))
                .send()
                .await
                .map_err(|error| error.to_string())
        })
        .await;

        let kind = async |kind: usize| loop {
            let outcome = match kind {
                0 => self.ingest().await,
                1 => self.backfill().await,
                2 => self.upload().await,
                _ => self.own_write().await,
            };
            done[kind].set(done[kind].get() + u32::from(outcome.is_some()));
        };
        futures_util::future::join_all((0..4).map(kind)).await;
    }

    async fn nothing_is_lost(&self) {
        assert!(verified(self.data.path()).await >= self.seq.get());
        for hex in self.blobs.take() {
            let path = self
                .data
                .path()
                .join(format!("blobs/docker/registry/v2/blobs/sha256/{}/{hex}/data", &hex[..2]));
            assert_eq!(
                data_encoding::HEXLOWER.encode(&Sha256::digest(fs::read(path).unwrap())),
                hex
            );
        }

        let (_, rules, _) = run(command()
            .args(["rules", "did:web:hold.test", "--json", "--data"])
            .arg(self.data.path()))
        .await;
        assert!(self.records.borrow().iter().all(|uri| rules.contains(uri)));
    }

    /// Starts muster and kills it after a random pause, which only chooses where the kill lands.
    /// Gives false if a rebuild ended before the kill.
    async fn kill_once(&self, round: u64, rng: &mut fastrand::Rng) -> bool {
        let done = Default::default();
        let mut child = match round % 5 {
            3 => tokio::process::Command::from(command())
                .args(["rebuild", "--data"])
                .arg(self.data.path())
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
            _ => self.start(),
        };
        let moment = async {
            // In most rounds, every kind of write must first be seen to go on.
            if round % 5 < 3 {
                until(async || done_once(&done)).await;
            }
            tokio::time::sleep(Duration::from_micros(rng.u64(..400_000))).await;
            assert!(child.try_wait().unwrap().is_none_or(|status| status.success()));
            drop(child.start_kill());
        };
        tokio::select! {
            () = self.work(&done) => {}
            () = moment => {}
        }
        let was_killed = !child.wait().await.unwrap().success();
        if rng.u8(..3) == 0 {
            tear_journal(self.data.path(), rng);
        }
        self.nothing_is_lost().await;
        was_killed
    }
}

fn done_once(done: &[Cell<u32>; 4]) -> Result<(), String> {
    done.iter()
        .all(|count| count.get() > 0)
        .then_some(())
        .ok_or(format!("writes do not go on: {done:?}"))
}

#[tokio::test]
async fn after_any_kill_the_folder_verifies_and_has_all_that_was_acknowledged() {
    let kills = std::env::var("KILLS").map_or(5, |text| text.parse().unwrap());
    for first in (0..kills).step_by(KILLS_OF_A_FOLDER as usize) {
        let yard = Yard::new().await;
        let mut rng = fastrand::Rng::with_seed(first);
        for round in first..kills.min(first + KILLS_OF_A_FOLDER) {
            println!("kill {round}");
            while !yard.kill_once(round, &mut rng).await {}
        }
    }
}

#[tokio::test]
async fn a_full_disk_stops_it_loudly_and_loses_nothing() {
    if !Command::new("unshare").args(["-rm", "true"]).status().is_ok_and(|status| status.success())
    {
        return println!("skipped: this machine lets no user mount a small disk");
    }
    let yard = Yard::new().await;
    let small = tempfile::tempdir().unwrap();
    let script = r#"disk=$1 out=$2; shift 2; mount -t tmpfs -o size=3m none "$disk" && "$@" --data "$disk"; code=$?; cp -a "$disk/." "$out"; exit $code"#;
    let mut serve = Command::new("unshare");
    serve
        .env_clear()
        .env("PATH", std::env::var("PATH").unwrap())
        .args(["-rm", "sh", "-c", script, "sh"])
        .args([small.path(), yard.data.path()]);
    serve.args([env!("CARGO_BIN_EXE_muster"), "serve", "--log=off"]).args(yard.flags());
    let fill = async {
        loop {
            let noise = String::from_iter((0..50_000).map(|_| fastrand::alphanumeric()));
            yard.fake.put(
                &yard.streamed,
                BARRED,
                "big",
                json!({"member": "did:key:z", "reason": noise}),
            );
            until(async || yard.indexed(&yard.streamed).await.ok_or("not indexed".into())).await;
        }
    };
    let (code, _, error) = tokio::select! {
        ended = run(&mut serve) => ended,
        () = fill => unreachable!(),
    };
    assert!(code == 2 && error.contains("disk failed") && yard.seq.get() > 10, "{error}");

    yard.nothing_is_lost().await;
    yard.kill_once(0, &mut fastrand::Rng::with_seed(0)).await;
}
