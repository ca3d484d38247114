//! Running commands as one person would.

use std::{path::PathBuf, process::Command};

use serde_json::Value;

use crate::{cli::run, support::*};

/// A person's shell.
pub struct Shell {
    pub home: tempfile::TempDir,
    pub variables: Vec<(&'static str, String)>,
}

impl Shell {
    pub fn new(net: &Testnet) -> Self {
        let variables =
            vec![("MUSTER_PLC", net.plc.clone()), ("MUSTER_HANDLE_RESOLVER", net.pds.clone())];
        Self { home: tempfile::tempdir().unwrap(), variables }
    }

    pub fn session(&self) -> PathBuf {
        self.home.path().join("muster/session.json")
    }

    /// Arguments are split at spaces.
    pub fn muster(&self, line: &str) -> Command {
        let mut command = command();
        command
            .current_dir(self.home.path())
            .env_remove("MUSTER_SESSION")
            .env("XDG_CONFIG_HOME", self.home.path());
        command.envs(self.variables.clone()).args(line.split(' '));
        command
    }

    /// All that it prints.
    pub async fn ok(&self, line: &str) -> String {
        let (code, out, error) = run(&mut self.muster(line)).await;
        assert_eq!(code, 0, "{line}: {error}");
        out + &error
    }

    pub async fn says(&self, line: &str, parts: &[&str]) {
        // A poll of the PDS may overtake the stream, and leave the repo behind for a moment.
        let said = self.ok(line).await.replace(" (degraded)", "");
        assert!(parts.iter().all(|part| said.contains(part)), "{line}: {said}");
    }

    pub async fn records(&self, kind: &str) -> Vec<Value> {
        serde_json::from_str::<Value>(&self.ok(&format!("{kind} list --json")).await).unwrap()["records"].as_array().unwrap().clone()
    }
}
