//! Distribution, nginx and Caddy, each started with its configuration from the manual.

use std::{fs, path::Path, process::Stdio};

use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::support::*;

/// How a registry's requests are put to muster.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Front {
    Tokens,
    Nginx,
    Caddy,
}

/// The manual's code block whose first line is the comment `# <name>`.
fn from_manual(name: &str) -> String {
    let manual = include_str!("../../../docs/registry.md");
    let start = manual.find(&format!("\n# {name}\n")).unwrap();
    manual[start..].split("```").next().unwrap().into()
}

fn spawn(folder: &Path, program: &str, args: &[&str]) -> Child {
    let log = fs::File::create(folder.join(format!("{program}.log"))).unwrap();
    let mut command = Command::new(program);
    command.current_dir(folder).args(args).stdout(Stdio::null()).stderr(log);
    for variable in ["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"] {
        command.env(variable, folder);
    }
    command.env("OTEL_TRACES_EXPORTER", "none").kill_on_drop(true).spawn().unwrap()
}

/// A running registry, behind its proxy if it has one.
pub struct Distribution {
    /// As it is written in an image's name.
    pub host: String,
    folder: TempDir,
    _servers: Vec<Child>,
}

impl Distribution {
    /// Starts a registry that the muster at `hold_url` guards.
    pub async fn start(front: Front, hold_url: &str) -> Self {
        Self::with_settings(front, hold_url, &[]).await
    }

    /// The same, with each text in the manual's configurations replaced by the one beside it.
    pub async fn with_settings(front: Front, hold_url: &str, changes: &[[&str; 2]]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path();
        let [public, inner] = [(); 2].map(|()| free_port());
        let hold_port = hold_url.rsplit(':').next().unwrap();
        let write = |name: &str, text: &str| {
            let mut text = text
                .replace(":5000", &format!(":{public}"))
                .replace(":5001", &format!(":{inner}"))
                .replace(":7411", &format!(":{hold_port}"));
            for [old, new] in changes {
                text = text.replace(old, new);
            }
            fs::write(path.join(name), text).unwrap();
        };

        let mut servers = Vec::new();
        match front {
            Front::Tokens => {
                let bundle = client().get(format!("{hold_url}/registry/cert.pem")).send();
                let bundle = bundle.await.unwrap().error_for_status().unwrap().text().await;
                fs::write(path.join("muster.pem"), bundle.unwrap()).unwrap();
                write("registry.yml", &from_manual("registry.yml"));
            }
            Front::Nginx => {
                write("registry.yml", &from_manual("registry.yml, behind a proxy"));
                write("nginx.conf", &whole_nginx_config(&from_manual("nginx")));
                let prefix = path.to_str().unwrap();
                servers.push(spawn(
                    path,
                    "nginx",
                    &["-p", prefix, "-c", "nginx.conf", "-e", "stderr"],
                ));
            }
            Front::Caddy => {
                write("registry.yml", &from_manual("registry.yml, behind a proxy"));
                let offline = "{\n admin off\n auto_https off\n}\n";
                write("Caddyfile", &format!("{offline}{}", from_manual("Caddyfile")));
                servers.push(spawn(path, "caddy", &["run"]));
            }
        }
        servers.push(spawn(path, "docker-registry", &["serve", "registry.yml"]));

        let registry = Self { host: format!("localhost:{public}"), folder, _servers: servers };
        registry.wait_for(public).await;
        if front != Front::Tokens {
            registry.wait_for(inner).await;
        }
        registry
    }

    async fn wait_for(&self, port: u16) {
        until(async || {
            let connection = tokio::net::TcpStream::connect(("127.0.0.1", port)).await;
            connection.map(drop).map_err(|error| format!("{error}: {}", self.logs()))
        })
        .await;
    }

    fn logs(&self) -> String {
        let log = |name| fs::read_to_string(self.folder.path().join(name)).unwrap_or_default();
        ["docker-registry.log", "nginx.log", "caddy.log"].map(log).concat()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.host)
    }

    pub fn image(&self, name: &str) -> String {
        format!("docker://{}/{name}", self.host)
    }
}

/// Makes nginx one process, which keeps all its files in its own folder.
fn whole_nginx_config(server: &str) -> String {
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {folders} {server} }}"
    )
}
