//! Signing in and managing rules from the command line, against the reference PDS.

mod allow_all;
mod shell;
mod sign_in;

use std::fs;

use serde_json::{Value, json};
pub use shell::Shell;
pub use sign_in::{app_password, with_oauth};

use crate::{
    actor::Ship,
    cli::{fails_with, run},
    support::*,
};

/// A hold, the shell that manages it, and the server that answers for it.
struct ManagedHold<'a> {
    muster: &'a Muster,
    shell: &'a Shell,
    hold: &'a str,
    /// The DIDs of Alice, Bob, Carol and Dave.
    people: [String; 4],
}

impl ManagedHold<'_> {
    /// Each person's reason. An answer may be degraded for a moment, if a comparison with the PDS has
    /// overtaken the stream.
    async fn reasons(&self) -> String {
        let reasons = self.people.iter().map(|did| self.muster.verdict(self.hold, did));
        futures_util::future::join_all(reasons).await.join(" ")
    }
}

/// The same steps for both kinds of hold. Nothing here waits: each command returns with its change in force.
async fn manage(net: &Testnet, muster: &Muster, shell: &mut Shell, hold: &str) {
    shell.variables.extend([("MUSTER_HOLD", hold.into()), ("MUSTER_SERVER", muster.url.clone())]);
    let mut people = Vec::new();
    for handle in ["alice.test", "bob.company.test", "carol.test", "dave.test"] {
        people.push(net.account(handle).await.did);
    }
    let crew = ManagedHold { muster, shell, hold, people: people.try_into().unwrap() };

    a_dry_run_writes_nothing(shell).await;
    members_are_added_and_changed(&crew).await;
    mistakes_are_refused_or_warned_of(&crew).await;
    bars_are_added_and_removed(&crew).await;
    a_file_is_imported_whole_or_not_at_all(&crew).await;
    members_are_removed_by_name_pattern_or_record(&crew).await;
}

async fn a_dry_run_writes_nothing(shell: &Shell) {
    for server in ["", " --no-server"] {
        shell
            .says(
                &format!("crew add @Alice.test --dry-run{server}"),
                &["would add", "gains read, write"],
            )
            .await;
    }
    assert_eq!(shell.records("crew").await, [] as [Value; 0]);
}

async fn members_are_added_and_changed(crew: &ManagedHold<'_>) {
    let ManagedHold { shell, people: [alice, ..], .. } = crew;
    shell
        .says("crew add @Alice.test *.company.test --expires 7d", &["In force", "allowed: member"])
        .await;
    assert_eq!(crew.reasons().await, "member pattern no-grant no-grant");

    let listed = shell.records("crew").await;
    assert!(
        listed.iter().any(|it| it["member"] == *alice
            && it["handle"] == "alice.test"
            && it["expiresAt"].is_string()),
        "{listed:?}"
    );
    shell.says(&format!("crew add {alice}"), &["unchanged"]).await;
    shell.says("crew add alice.test --role read", &["changed", "allowed: member (read)"]).await;
}

async fn mistakes_are_refused_or_warned_of(crew: &ManagedHold<'_>) {
    let ManagedHold { shell, people: [_, _, carol, _], .. } = crew;
    fails_with(
        &mut shell.muster("crew add carol.test nobody.test"),
        "nobody.test is no account's verified handle",
    )
    .await;
    fails_with(&mut shell.muster("crew add regex:("), "unreadable").await;
    let list = format!("list:at://{carol}/app.bsky.graph.list/mistyped");
    shell.says(&format!("bar add {list}/"), &[&format!("warning: {list} is ")]).await;
    shell.says(&format!("bar remove {list}"), &["removed"]).await;
}

async fn bars_are_added_and_removed(crew: &ManagedHold<'_>) {
    let ManagedHold { shell, people: [_, bob, ..], .. } = crew;
    shell.says("bar add bob.company.test --dry-run", &[bob, "loses"]).await;
    shell
        .says("bar add bob.company.test --reason spam", &["a reason is public", "denied: barred"])
        .await;
    shell.says("bar add car*", &["dodged by changing handle"]).await;
    assert_eq!(crew.reasons().await, "no-grant barred barred no-grant");
    shell.says("bar list", &["spam", "car*"]).await;
    shell.says("bar remove bob.company.test CAR*", &["removed", "allowed: pattern"]).await;
}

async fn a_file_is_imported_whole_or_not_at_all(crew: &ManagedHold<'_>) {
    let ManagedHold { shell, people: [alice, _, carol, dave], .. } = crew;
    let import = async |text: &str| {
        let utf16: Vec<_> =
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(shell.home.path().join("crew.csv"), utf16).unwrap();
        run(&mut shell.muster("crew import crew.csv --expires 30d")).await
    };
    let good = format!(
        "Name;Handle;Role\r\n\"Ann; A\";@alice.test;write\r\nCarol;Carol.test;\r\n\r\nDave;{dave};admin\r\nAgain;{carol};\r\n"
    );
    let (code, _, error) =
        import(&format!("{good}x;nobody.test;\r\ny;bob.company.test;boss\r\nz;dave.test;read"))
            .await;
    assert!(
        code == 2
            && ["line 7", "line 8", "line 9", "nothing was imported"]
                .iter()
                .all(|part| error.contains(part)),
        "{error}"
    );
    assert_eq!(crew.reasons().await, "no-grant pattern no-grant no-grant");
    assert!(
        import(&format!("did,handle\n{alice},carol.test")).await.2.contains("carol.test is not")
    );
    assert_eq!(import(&good).await.0, 0);
    assert_eq!(crew.reasons().await, "member pattern member member");

    let before = shell.records("crew").await;
    assert_eq!(
        (import(&good).await.0, before.len(), &shell.records("crew").await),
        (0, 4, &before)
    );
}

async fn members_are_removed_by_name_pattern_or_record(crew: &ManagedHold<'_>) {
    let ManagedHold { shell, people: [_, _, carol, _], .. } = crew;
    let before = shell.records("crew").await;
    let record = before.iter().find(|it| it["member"] == *carol).unwrap()["uri"].as_str().unwrap();
    shell.ok(&format!("crew remove alice.test *.company.test {record}")).await;
    shell.says("crew remove alice.test", &["no record names"]).await;
    assert_eq!(crew.reasons().await, "no-grant no-grant no-grant member");
}

#[tokio::test]
async fn an_owner_signs_in_with_oauth_and_manages_a_hold_in_their_repo() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let mut shell = Shell::new(&net);
    let muster = Muster::serve(net.flags(), &[]).await;
    fails_with(
        &mut shell.muster(&format!("crew add skipper.test --no-server --hold {hold}")),
        "muster login",
    )
    .await;
    sign_in::with_oauth(&net, &shell, "skipper.test").await;
    manage(&net, &muster, &mut shell, &hold).await;

    // A second hold, named by its key alone, gets more rows than one commit takes.
    let many = futures_util::future::join_all(
        (0..3).map(async |n| net.account(&format!("many{n}.test")).await.did),
    )
    .await;
    let patterns = Vec::from_iter((0..210).map(|n| format!("*.n{n}.test"))).join(" ");
    fails_with(
        &mut shell.muster("bar add many0.test --hold other"),
        &format!("this repo has {hold}"),
    )
    .await;

    shell
        .says(&format!("crew add --hold other {patterns} {}", many.join(" ")), &["is a new hold"])
        .await;
    assert_eq!(muster.verdict(&hold.replace("team", "other"), &many[2]).await, "member");
    assert_eq!(
        (muster.verdict(&hold, &many[2]).await, shell.records("crew").await.len()),
        ("no-grant".into(), 1)
    );

    net.put(&owner, CREW, "everywhere", rule(&many[0])).await;
    fails_with(&mut shell.muster("crew remove many0.test"), "covers every hold").await;
    sign_in::a_session_is_refreshed_and_ended(&shell).await;
}

#[tokio::test]
async fn the_same_commands_serve_a_holds_own_repo() {
    let ship = Ship::launch(&[]).await;
    let mut shell = Shell::new(&ship.net);
    shell.variables.push(("MUSTER_ALLOW_PRIVATE_NETWORK", "true".into()));
    sign_in::with_oauth(&ship.net, &shell, "skipper.test").await;
    manage(&ship.net, &ship.muster, &mut shell, &ship.did).await;

    let password = sign_in::app_password(&ship.net, &ship.net.account("mate.test").await).await;
    shell.ok("crew add mate.test --role admin").await;
    fails_with(&mut shell.muster("login mate.test --app-password wrong"), "check the app password")
        .await;
    shell
        .says(&format!("login mate.test --app-password {password}"), &["Signed in as mate.test"])
        .await;
    assert!(!fs::read_to_string(shell.session()).unwrap().contains(&password));

    shell.says(&format!("crew add alice.test --hold {}", ship.url), &["allowed: member"]).await;
    fails_with(&mut shell.muster("bar add dave.test"), "only the hold's owner").await;
    fails_with(
        &mut shell.muster("crew add dave.test --hold at://skipper.test/io.atcr.hold/team"),
        "you are signed in as",
    )
    .await;
    sign_in::a_session_is_refreshed_and_ended(&shell).await;
}
