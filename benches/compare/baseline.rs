//! Checks by this build, beside the release build of muster that `BASELINE` names.

use std::{process::Command, time::Duration};

use crate::{
    common::*,
    fleet::{self, Hold},
    http, load, row,
};

const ROUNDS: usize = 200;
/// Short turns make the machine's swings fall on both builds alike.
const TURN: Duration = Duration::from_millis(150);

/// Serves from `data` with the binary at `program`.
async fn serve(program: &str, data: &std::path::Path, fake: &Fake, holds: &[Hold]) -> Muster {
    let ours = serving(data, &fake.flags("--relay"));
    let mut command = Command::new(program);
    command.args(ours.get_args()).arg("--poll-interval=10h");
    command.envs(ours.get_envs().filter_map(|(name, value)| Some((name, value?))));

    let muster = Muster::spawn(&mut command).await;
    for hold in holds {
        muster.becomes(&hold.id, "", "no-grant").await;
    }
    muster
}

pub async fn run() {
    let baseline = std::env::var("BASELINE").expect("set BASELINE to another build's binary");
    let fake = Fake::start().await;
    let holds = http::holds(&fake);
    let checks = http::checks(&holds);

    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let servers = [
        serve(env!("CARGO_BIN_EXE_muster"), folders[0].path(), &fake, &holds).await,
        serve(&baseline, folders[1].path(), &fake, &holds).await,
    ];
    for server in &servers {
        fleet::warm(&server.url, &checks).await;
    }

    let seconds_before = servers.each_ref().map(|server| cpu_seconds(server.child.id()));
    let mut answered = [0, 0];
    for round in 0..ROUNDS {
        for index in [round % 2, 1 - round % 2] {
            answered[index] += load::answered_in(TURN, &servers[index].url, &checks).await;
        }
    }

    let [ours, theirs] = [0, 1].map(|index| {
        let seconds = cpu_seconds(servers[index].child.id()) - seconds_before[index];
        seconds * 1e6 / answered[index] as f64
    });
    let measured = format!(
        "{ours:.1} µs of processor time; the baseline {theirs:.1} µs: {:.3} ×; {:.3} × its rate",
        ours / theirs,
        answered[0] as f64 / answered[1] as f64
    );
    row("A check over HTTP, beside another build", measured, "1.05 ×", ours <= 1.05 * theirs);
}
