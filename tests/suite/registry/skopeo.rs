//! A container client, with images of its own to push.

use std::{fs, path::Path, process::Command};

use serde_json::Value;
use tempfile::TempDir;

use crate::{cli::run, support::*};

/// The digests of an image's manifest and of its one layer.
#[derive(Debug, PartialEq, Eq)]
pub struct ImageDigests {
    pub manifest: String,
    pub layer: String,
}

/// skopeo, with a home folder of its own. An empty password leaves it to find its own credentials.
pub struct Skopeo {
    home: TempDir,
}

impl Skopeo {
    pub fn new() -> Self {
        Self { home: tempfile::tempdir().unwrap() }
    }

    pub fn home(&self) -> &Path {
        self.home.path()
    }

    async fn run(&self, program: &str, args: &[&str]) -> Result<String, String> {
        let home = self.home();
        let mut command = Command::new(program);
        command.env_clear().current_dir(home).args(args);
        for variable in ["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_RUNTIME_DIR"] {
            command.env(variable, home);
        }
        // As root, skopeo would otherwise keep its cache in a folder of the system's.
        command.env("_CONTAINERS_ROOTLESS_UID", "1000");
        command.env("PATH", format!("{}/bin:{}", home.display(), std::env::var("PATH").unwrap()));

        let (code, out, error) = run(&mut command).await;
        if code == 0 { Ok(out) } else { Err(error) }
    }

    async fn skopeo(
        &self,
        verb: &str,
        side: &str,
        password: &str,
        args: &[&str],
    ) -> Result<String, String> {
        let plain_http = format!("--{side}tls-verify=false");
        let credentials = format!("--{side}creds=anyone:{password}");

        let mut all = vec!["--insecure-policy", verb, &plain_http];
        if !password.is_empty() {
            all.push(&credentials);
        }
        self.run("skopeo", &[&all, args].concat()).await
    }

    /// Makes an image whose layer no other image has, in a folder of that name.
    pub async fn build(&self, name: &str) -> ImageDigests {
        fs::write(self.home().join("file"), name.repeat(1_000)).unwrap();
        for step in [
            format!("init --layout {name}"),
            format!("new --image {name}:v1"),
            format!("insert --rootless --image {name}:v1 file /file"),
        ] {
            self.run("umoci", &Vec::from_iter(step.split(' '))).await.unwrap();
        }
        self.digests(name)
    }

    fn digests(&self, folder: &str) -> ImageDigests {
        let read = |path: &str| {
            let bytes = fs::read(self.home().join(folder).join(path)).unwrap();
            serde_json::from_slice::<Value>(&bytes).unwrap()
        };
        let manifest = read("index.json")["manifests"][0]["digest"].as_str().unwrap().to_owned();
        let layers = read(&format!("blobs/{}", manifest.replace(':', "/")))["layers"].take();
        ImageDigests { manifest, layer: layers[0]["digest"].as_str().unwrap().into() }
    }

    pub async fn push(&self, password: &str, built: &str, image: &str) -> Result<(), String> {
        self.skopeo("copy", "dest-", password, &[&format!("oci:{built}:v1"), image]).await.map(drop)
    }

    /// Downloads the whole image, which skopeo checks against its digests.
    pub async fn pull(&self, password: &str, image: &str) -> Result<ImageDigests, String> {
        let _ = fs::remove_dir_all(self.home().join("pulled"));
        self.skopeo("copy", "src-", password, &[image, "oci:pulled:v1"]).await?;

        assert_eq!(files_under(&self.home().join("pulled/blobs")).len(), 3);
        Ok(self.digests("pulled"))
    }

    pub async fn delete(&self, password: &str, image: &str) -> Result<(), String> {
        self.skopeo("delete", "", password, &[image]).await.map(drop)
    }
}
