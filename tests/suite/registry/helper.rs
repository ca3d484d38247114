//! Pushing with nothing but `muster login`: the credential helper, `muster my-key` and `muster blob`.

use std::{fs, sync::Arc};

use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
};

use super::{assert_refused, servers::Front, stories::Port};
use crate::{
    cli::{fails_with, run},
    manage::{Shell, with_oauth},
    support::*,
};

/// How far an upload through a [`SlowLink`] has got.
#[derive(Clone, PartialEq)]
enum UploadStage {
    NotBegun,
    /// The first chunk has been sent with this token, and all responses are being held back.
    Stalled(String),
    Resumed,
}

/// A proxy that stalls the first upload until it is told to go on.
struct SlowLink {
    host: String,
    stage: Arc<watch::Sender<UploadStage>>,
}

impl SlowLink {
    async fn to(host: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let link = Self {
            host: format!("localhost:{}", listener.local_addr().unwrap().port()),
            stage: Arc::new(watch::Sender::new(UploadStage::NotBegun)),
        };

        let target = host.replace("localhost", "127.0.0.1");
        let stage = link.stage.clone();
        tokio::spawn(async move {
            loop {
                let (client, _) = listener.accept().await.unwrap();
                let server = TcpStream::connect(&target).await.unwrap();
                tokio::spawn(relay(client, server, stage.clone()));
            }
        });
        link
    }
}

/// Passes bytes both ways until either side closes.
async fn relay(
    mut client: TcpStream,
    mut server: TcpStream,
    stage: Arc<watch::Sender<UploadStage>>,
) -> Option<()> {
    let mut request = vec![0; 64 << 10];
    let mut response = vec![0; 64 << 10];
    loop {
        tokio::select! {
            read = client.read(&mut request) => {
                let bytes = &request[..read.ok().filter(|length| *length > 0)?];
                if bytes.starts_with(b"PATCH ") && *stage.borrow() == UploadStage::NotBegun {
                    let head = String::from_utf8_lossy(bytes);
                    let token = head.split_once("Bearer ")?.1.lines().next()?;
                    stage.send_replace(UploadStage::Stalled(token.into()));
                }
                server.write_all(bytes).await.ok()?;
            }
            read = server.read(&mut response) => {
                let bytes = &response[..read.ok().filter(|length| *length > 0)?];
                let is_moving = |stage: &UploadStage| !matches!(stage, UploadStage::Stalled(_));
                stage.subscribe().wait_for(is_moving).await.ok()?;
                client.write_all(bytes).await.ok()?;
            }
        }
    }
}

/// The shell of the person who runs the port's skopeo.
fn users_shell(port: &Port) -> Shell {
    let home = port.skopeo.home().display();
    let mut shell = Shell::new(&port.net);
    shell.variables.extend([
        ("HOME", home.to_string()),
        ("XDG_CONFIG_HOME", home.to_string()),
        ("DOCKER_CONFIG", format!("{home}/.docker")),
        ("MUSTER_BIN_DIR", format!("{home}/bin")),
        ("MUSTER_SESSION", shell.session().display().to_string()),
    ]);
    shell
}

#[tokio::test]
async fn skopeo_pushes_through_the_helper_for_longer_than_a_token_lasts() {
    let port = Port::start(Front::Tokens).await;
    let link = SlowLink::to(&port.registry.host).await;
    let shell = users_shell(&port);
    port.net.account("alice.company.test").await;
    with_oauth(&port.net, &shell, "alice.company.test").await;
    shell.says(&format!("registry setup {}", link.host), &["for the hold did:web:localhost"]).await;
    let built = port.skopeo.build("large").await;

    let image = format!("docker://{}/team/large:v1", link.host);
    let outlast_the_token = async {
        let mut stage = link.stage.subscribe();
        let stage = stage.wait_for(|stage| *stage != UploadStage::NotBegun).await.unwrap().clone();
        let UploadStage::Stalled(token) = stage else { unreachable!() };

        let status = async || {
            read(client().get(format!("{}/v2/", port.registry.url())).bearer_auth(&token)).await.0
        };
        assert_eq!(status().await, 200);
        until_within(3 * PATIENCE, async || {
            (status().await == 401).then_some(()).ok_or("the token still works".into())
        })
        .await;
        link.stage.send_replace(UploadStage::Resumed);
        Ok(())
    };
    tokio::try_join!(port.skopeo.push("", "large", &image), outlast_the_token).unwrap();

    assert_eq!(port.skopeo.pull("", &image).await, Ok(built));
}

#[tokio::test]
async fn one_sign_in_serves_docker_keys_and_blobs() {
    let port = Port::start(Front::Nginx).await;
    let mut shell = users_shell(&port);
    port.net.account("alice.company.test").await;
    port.skopeo.build("app").await;

    no_variable_confirms_a_hold_on_another_host(&port, &shell).await;
    setup_keeps_dockers_other_settings(&port, &shell).await;
    assert_refused(port.push("", "app", "team/app:v1").await, "authentication required");
    with_oauth(&port.net, &shell, "alice.company.test").await;
    port.push("", "app", "team/app:v1").await.unwrap();

    shell.variables.push(("MUSTER_HOLD_URL", port.hold_url.clone()));
    keys_are_managed_from_the_shell(&port, &shell).await;
    blobs_are_pushed_and_pulled_with_the_session(&shell).await;

    shell.ok("logout").await;
    assert_refused(port.pull("", "team/app:v1").await, "run `muster login`");
    fails_with(&mut shell.muster("blob push layer"), "run `muster login HANDLE`").await;
}

/// The registry is reached under another name than the hold's `localhost`.
async fn no_variable_confirms_a_hold_on_another_host(port: &Port, shell: &Shell) {
    let setup = format!("registry setup {}", port.registry.host.replace("localhost", "127.0.0.1"));
    fails_with(shell.muster(&setup).env("MUSTER_HOLD_URL", &port.hold_url), "on another host")
        .await;

    let mut confirmed = shell.muster(&format!("{setup} --hold-url {}", port.hold_url));
    let (code, out, _) = run(confirmed.env("MUSTER_HOLD_DID", "did:web:other.test")).await;
    assert!(code == 0 && out.contains("for the hold did:web:localhost"), "{out}");
}

async fn setup_keeps_dockers_other_settings(port: &Port, shell: &Shell) {
    let config = port.skopeo.home().join(".docker/config.json");
    let setup = format!("registry setup {}", port.registry.host);
    fs::write(&config, "{\"auths\": ").unwrap();
    fails_with(&mut shell.muster(&setup), "is not Docker's settings").await;
    assert_eq!(fs::read_to_string(&config).unwrap(), "{\"auths\": ");

    let mut settings = json!({"detachKeys": "ctrl-e", "credHelpers": {"other.test": "other"}});
    fs::write(&config, format!("\u{feff}{settings:#}").replace('\n', "\r\n")).unwrap();
    for _ in 0..2 {
        shell.says(&setup, &["Run `muster login HANDLE` before you push"]).await;
    }
    settings["credHelpers"][&port.registry.host] = "muster".into();
    assert_eq!(serde_json::from_slice::<Value>(&fs::read(&config).unwrap()).unwrap(), settings);
}

async fn keys_are_managed_from_the_shell(port: &Port, shell: &Shell) {
    let (_, key, note) =
        run(&mut shell.muster("my-key create deploy --read-only --expires 7d")).await;
    assert!(note.contains("lasts until"), "{note}");
    port.pull(key.trim(), "team/app:v1").await.unwrap();
    assert_refused(port.push(key.trim(), "app", "team/app:v2").await, "this API key is read-only");
    shell.says("my-key list", &["deploy", "read-only"]).await;

    fails_with(&mut shell.muster("my-key list --everyone"), "only the hold's owner").await;
    port.shell_of(&port.owner).await.says("my-key list --everyone", &["deploy"]).await;

    shell.ok(&format!("my-key revoke {}", key.trim())).await;
    assert_refused(port.pull(key.trim(), "team/app:v1").await, "the API key was revoked");
}

async fn blobs_are_pushed_and_pulled_with_the_session(shell: &Shell) {
    let layer = "a layer in several parts";
    fs::write(shell.home.path().join("layer"), layer).unwrap();

    let digest = shell.ok("blob push layer --part-size 10").await;
    shell.ok(&format!("blob pull {} --output copy --part-size 10", digest.trim())).await;
    assert_eq!(fs::read_to_string(shell.home.path().join("copy")).unwrap(), layer);
}
