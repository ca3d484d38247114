//! Opening each stored file with this build, and comparing its answers with the release's.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use tempfile::TempDir;

use super::*;

const RELEASE: &str = "version-1";

fn stored(file: &str) -> PathBuf {
    release_folder(RELEASE).join(file)
}

fn expected() -> Expected {
    serde_json::from_slice(&fs::read(stored("answers.json")).unwrap()).unwrap()
}

async fn unpacked_data() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut unpack = Command::new("tar");
    succeeds(unpack.arg("-xzf").arg(stored("data.tar.gz")).arg("-C").arg(folder.path())).await;
    folder
}

/// Whether `new` says all that `old` said. Later releases may add fields to objects.
fn says_as_much(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(_), Value::Object(fields)) => {
            fields.iter().all(|(name, old)| says_as_much(&new[name], old))
                && new["degraded"] == old["degraded"]
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| says_as_much(new, old))
        }
        _ => new == old,
    }
}

async fn assert_same_answers(answers: &[StoredAnswer], target: &str) {
    assert!(!answers.is_empty());
    for StoredAnswer { command, answer } in answers {
        let now = ask(command, target).await;
        assert!(says_as_much(&now, answer), "{command}\n was: {answer}\n now: {now}");
    }
}

async fn assert_same_data(folder: &Path) {
    let expected = expected();
    let target = data_flag(folder);
    succeeds(command().args(["verify", &target])).await;
    assert_same_answers(&expected.data, &target).await;

    let mut decisions = decisions(&target).await;
    decisions.truncate(expected.decisions.len());
    assert!(says_as_much(&decisions.into(), &expected.decisions.into()));
}

/// Serves the hold from `folder`, and gives the server and the hold's port.
async fn serve_hold(folder: &Path, directory: &Fake) -> (Muster, u16) {
    let port = free_port();
    let resolvers = directory.flags("--relay")[1..].to_vec();
    let flags = [resolvers, own_hold_flags(port, &expected().owner)].concat();
    let muster = Muster::spawn(&mut serving(folder, &flags)).await;
    muster.ready().await;
    (muster, port)
}

#[tokio::test]
async fn a_data_folder_gives_the_same_answers_before_and_after_a_rebuild() {
    let data = unpacked_data().await;
    assert_same_data(data.path()).await;

    succeeds(command().args(["rebuild", &data_flag(data.path())])).await;
    assert_same_data(data.path()).await;
}

#[tokio::test]
async fn a_data_folder_still_serves_its_repo_its_key_and_its_blob() {
    let data = unpacked_data().await;
    let directory = Fake::start().await;
    let expected = expected();
    let (mut muster, port) = serve_hold(data.path(), &directory).await;
    assert_eq!(own_commit(port).await, expected.own_commit);

    let url = format!("http://localhost:{port}/xrpc/com.atproto.sync.getBlob");
    let download = client().get(url).query(&[("did", OWN_HOLD), ("cid", &expected.blob_digest)]);
    let blob = download.bearer_auth(&expected.api_key).send().await.unwrap();
    assert_eq!(blob.text().await.unwrap(), BLOB);

    // This build has now written to the folder.
    assert!(muster.terminate().await.success());
    assert_same_data(data.path()).await;
}

#[tokio::test]
async fn a_backup_restores_the_same_answers_and_the_same_repo() {
    let data = tempfile::tempdir().unwrap();
    let directory = Fake::start().await;
    succeeds(command().arg("restore").arg(stored("backup")).arg(data_flag(data.path()))).await;
    assert_same_data(data.path()).await;

    let (muster, _) = serve_hold(data.path(), &directory).await;
    let keys = muster.ok("listKeys", &[]).await;
    let member = keys["keys"][0]["did"].as_str().unwrap();
    assert_eq!(muster.verdict(OWN_HOLD, member).await, "member");
}

#[tokio::test]
async fn an_export_verifies_with_the_same_report() {
    let mut verify = command();
    verify.args(["audit", "verify", "--json"]).arg(stored("export.jsonl"));
    let report: Value = serde_json::from_str(&succeeds(&mut verify).await).unwrap();
    assert!(says_as_much(&report, &expected().export_report), "{report}");
}

#[tokio::test]
async fn a_recording_replays_to_the_same_answers() {
    let data = tempfile::tempdir().unwrap();
    let target = data_flag(data.path());
    succeeds(command().arg("replay").arg(stored("recording.jsonl")).arg(&target)).await;
    assert_same_answers(&expected().recording, &target).await;
}

#[tokio::test]
async fn a_new_node_takes_in_a_clusters_streams_and_leads() {
    let nats = Nats::start(1).await;
    let directory = Fake::start().await;
    let jetstream = nats.jetstream().await;
    let streams: Vec<StoredStream> =
        serde_json::from_slice(&fs::read(stored("streams.json")).unwrap()).unwrap();
    for StoredStream { config, messages } in streams {
        let subject = format!("STREAM.CREATE.{}", config["name"].as_str().unwrap());
        let created: Value = jetstream.request(subject, &config).await.unwrap();
        assert_eq!(created["error"], Value::Null);
        for message in messages {
            let mut headers = async_nats::HeaderMap::new();
            for (name, value) in message.headers {
                headers.insert(name, value);
            }
            let payload = data_encoding::BASE64.decode(message.base64.as_bytes()).unwrap();
            let sent = jetstream.publish_with_headers(message.subject, headers, payload.into());
            sent.await.unwrap().await.unwrap();
        }
    }

    let flags = [directory.flags("--relay"), vec![RETENTION.into()]].concat();
    let node = nats.node("second", flags).await;
    let target = format!("--server={}", node.url);
    assert_same_answers(&expected().cluster, &target).await;
    assert_eq!(node.membership().await["role"], "leader");
    assert!(decisions(&target).await.iter().any(|decision| decision["node"] == "first"));
}

#[tokio::test]
async fn a_session_signs_out_with_its_stored_token() {
    // The PDS that gave the tokens is gone. This one only notes what it is sent.
    let received = Arc::<Mutex<String>>::default();
    let notes = received.clone();
    let note = async move |headers: axum::http::HeaderMap, body: String| {
        *notes.lock().unwrap() += &format!("{headers:?} {body}");
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let pds = format!("http://localhost:{}", listener.local_addr().unwrap().port());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(note)).into_future());

    for name in ["session-password.json", "session-oauth.json"] {
        let text = fs::read_to_string(stored(name)).unwrap();
        let session: Value = serde_json::from_str(&text).unwrap();
        let home = tempfile::tempdir().unwrap();
        let file = home.path().join("session.json");
        fs::write(&file, text.replace(session["pds"].as_str().unwrap(), &pds)).unwrap();

        let mut logout = command();
        logout.args(["logout", &format!("--plc={pds}"), &format!("--handle-resolver={pds}")]);
        assert_eq!(succeeds(logout.env("MUSTER_SESSION", &file)).await, "Signed out.\n");
        assert!(received.lock().unwrap().contains(session["refreshToken"].as_str().unwrap()));
    }
}
