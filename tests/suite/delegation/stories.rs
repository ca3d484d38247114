//! What people do with delegations, from the command line.

use std::{fs, process::Command};

use ipld_core::ipld;
use serde_json::{Value, json};

use super::{Hand, Token, now, tokens};
use crate::{
    actor::Ship,
    cli::{fails_with, run},
    manage::Shell,
    support::*,
};

/// A shell that knows the hold, with a file to push.
struct Desk(Shell);

impl Desk {
    async fn new(ship: &Ship, handle: Option<&str>) -> Self {
        let mut shell = Shell::new(&ship.net);
        let settings = [
            ("MUSTER_HOLD_URL", &*ship.url),
            ("MUSTER_ALLOW_PRIVATE_NETWORK", "true"),
            ("MUSTER_NO_SERVER", "true"),
        ];
        shell.variables.extend(settings.map(|(name, value)| (name, value.into())));
        fs::write(shell.home.path().join("layer"), "a layer").unwrap();
        if let Some(handle) = handle {
            let signed_in =
                run(shell.muster(&format!("login {handle} --app-password")).arg("correct horse"))
                    .await;
            assert_eq!(signed_in.0, 0, "{signed_in:?}");
        }
        Self(shell)
    }

    async fn out(&self, line: &str) -> String {
        let (code, out, error) = run(&mut self.0.muster(line)).await;
        assert_eq!(code, 0, "{line}: {error}");
        out.trim().into()
    }

    async fn key(&self, name: &str) -> String {
        self.out(&format!("ucan keygen {name}.key")).await
    }

    /// Keeps what a `ucan` command prints as `name`, as PowerShell would save it.
    async fn keep(&self, name: &str, line: &str) -> String {
        let text = self.out(&format!("ucan {line}")).await;
        let saved =
            Vec::from_iter(format!("\u{feff}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes));
        fs::write(self.0.home.path().join(name), saved).unwrap();
        text
    }

    fn using(&self, name: &str, line: &str) -> Command {
        self.0.muster(&format!("{line} --ucan {name} --ucan-key {name}.key"))
    }

    async fn does(&self, name: &str, line: &str) -> String {
        let (code, out, error) = run(&mut self.using(name, line)).await;
        assert_eq!(code, 0, "{name}, {line}: {error}");
        out
    }

    async fn cannot(&self, name: &str, line: &str, why: &str) {
        fails_with(&mut self.using(name, line), why).await
    }
}

const PUSH: &str = "blob push layer";

#[tokio::test]
async fn an_admin_lets_another_add_readers_and_nothing_more() {
    let ship = Ship::launch(&[]).await;
    let admin = ship.member("bosun.test", "admin").await;
    let carol = ship.net.account("carol.test").await;
    ship.member("dave.test", "write").await;
    let desk = Desk::new(&ship, Some("bosun.test")).await;
    let moderator = desk.key("mod").await;
    desk.keep(
        "mod",
        &format!(
            r#"request {moderator} --command /hold/crew/add --policy ["==",".actions",["read"]]"#
        ),
    )
    .await;
    assert!(desk.does("mod", "crew add carol.test --role read").await.contains("added"));

    let may = async |action| {
        ship.muster
            .ok("check", &[("hold", &ship.did), ("subject", &carol.did), ("action", action)])
            .await["allowed"]
            .take()
    };
    assert_eq!([may("read").await, may("write").await], [true, false]);

    desk.cannot("mod", "crew add skipper.test --role write", "policy does not allow").await;
    for line in
        ["crew remove dave.test", "crew add dave.test --role read", "bar add dave.test", PUSH]
    {
        desk.cannot("mod", line, "does not cover").await;
    }

    let history = ship.muster.pages("history", &[("hold", &ship.did)], "changes").await;
    let change = history.as_array().unwrap().iter().rfind(|it| it["kind"] == "rules").unwrap();
    assert_eq!([&change["actor"], &change["delegations"][0]["to"]], [&admin.did, &moderator]);
    for trail in ["changes", "decisions"] {
        let export =
            desk.out(&format!("audit export --trail {trail} --server {}", ship.muster.url)).await;
        assert!(export.contains(&format!(r#""delegations":{}"#, change["delegations"])), "{trail}");
        fs::write(desk.0.home.path().join("export"), export).unwrap();
        desk.out("audit verify export").await;
    }

    // With all of its origin's commands, a key still has only an admin's reach. A long batch is split.
    let deputy = desk.key("deputy").await;
    desk.keep("deputy", &format!("request {deputy} --command /hold")).await;
    let patterns = String::from_iter((0..25).map(|n| format!(" *.team{n}.test")));
    desk.does("deputy", &format!("crew add carol.test{patterns} --role write --expires 2d")).await;
    desk.does("deputy", "bar add dave.test").await;
    assert_eq!(may("write").await, true);

    desk.cannot("deputy", "crew add carol.test --role admin", "only the hold's owner").await;
    ship.owner_sets(CREW, "bosun.test", Value::Null).await;
    desk.cannot("deputy", "bar remove dave.test", "no-grant").await;
}

#[tokio::test]
async fn a_ci_key_pushes_for_an_hour_and_no_longer() {
    let ship = Ship::launch(&["--max-delegation=2h", "--max-open-uploads=100000"]).await;
    ship.member("alice.test", "write").await;
    let desk = Desk::new(&ship, Some("alice.test")).await;
    let ci = desk.key("ci").await;
    let before = now();
    desk.keep("ci", &format!("request {ci}")).await;
    let shown: Value = serde_json::from_str(&desk.out("ucan inspect ci --json").await).unwrap();
    let end =
        chrono::DateTime::parse_from_rfc3339(shown["tokens"][0]["expiresAt"].as_str().unwrap())
            .unwrap();
    assert!((before..=now()).contains(&(end.timestamp() - 3600)));

    let digest = desk.does("ci", PUSH).await;
    desk.does("ci", &format!("blob pull {} -o copy", digest.trim())).await;
    for (more, why) in [
        ("--expires 3h", "2h at most"),
        ("--command /hold", "may not admin"),
        ("--command /", "must be one of"),
    ] {
        fails_with(&mut desk.0.muster(&format!("ucan request {ci} {more}")), why).await;
    }
    fails_with(&mut desk.0.muster("ucan keygen ci.key"), "name a new file").await;
    assert_eq!(desk.out("ucan inspect ci.key").await, ci);

    a_policy_limits_a_job_to_one_blob(&desk, &digest).await;
    no_later_link_outlasts_the_root(&ship, &desk).await;
}

async fn a_policy_limits_a_job_to_one_blob(desk: &Desk, digest: &str) {
    let job = desk.key("job").await;
    desk.keep(
        "job",
        &format!(
            r#"delegate {job} --policy ["==",".digest","{}"] --ucan ci --ucan-key ci.key"#,
            digest.trim()
        ),
    )
    .await;
    desk.does("job", PUSH).await;
    desk.cannot("job", "blob push ci.key", "policy does not allow").await;
}

/// A root of five seconds stands in for one of an hour.
async fn no_later_link_outlasts_the_root(ship: &Ship, desk: &Desk) {
    let holder = Hand::new("holder");
    let next = Hand::new("next");
    let for_ever = holder.delegate(&ship.did, &next.did, ipld!({}));
    let begin = async |root: &Token| {
        let invocation = next.invoke(&ship.did, &[root, &for_ever], ipld!({}));
        ship.with(&invocation, super::BEGIN, &json!({"digest": "x"})).await
    };

    // On a slow machine, a root may expire before its first use.
    let root = until(async || {
        let request = format!("request {} --expires 5s", holder.did);
        let root = tokens(&desk.keep("brief", &request).await).remove(0);
        let (status, answer) = begin(&root).await;
        (status == 200).then_some(root).ok_or(answer.to_string())
    })
    .await;

    let refusal = until(async || {
        let (status, answer) = begin(&root).await;
        (status == 401).then_some(answer).ok_or("still taken".into())
    })
    .await;
    assert!(refusal["message"].as_str().unwrap().contains("expired"), "{refusal}");
}

#[tokio::test]
async fn a_ci_key_stops_when_its_origin_leaves_the_group() {
    let ship = Ship::launch(&["--allow-private-network"]).await;
    let (lead, team) = ship.net.owner("lead.test").await;
    let alice = ship.net.account("alice.test").await;
    ship.net.put(&lead, CREW, "a", json!({"member": alice.did, "role": "read"})).await;
    ship.owner_sets(CREW, "team", rule(&format!("group:{team}"))).await;
    ship.muster.becomes(&ship.did, &alice.did, "pattern").await;
    let desk = Desk::new(&ship, Some("alice.test")).await;
    let ci = desk.key("ci").await;

    desk.keep("ci", &format!("request {ci}")).await;
    desk.does("ci", PUSH).await;
    let decisions = ship.muster.export("decisions").await;
    assert!(
        decisions.iter().any(|it| it["delegations"][0]["to"] == ci
            && it["via"][0]["group"] == format!("group:{team}"))
    );

    ship.net.delete(&lead, CREW, "a").await;
    ship.muster.becomes(&ship.did, &alice.did, "no-grant").await;
    desk.cannot("ci", PUSH, "no-grant").await;
}

#[tokio::test]
async fn a_powerline_forwards_to_a_second_device() {
    let ship = Ship::launch(&[]).await;
    ship.member("alice.test", "write").await;
    let desk = Desk::new(&ship, Some("alice.test")).await;
    let laptop = desk.key("laptop").await;
    let phone = desk.out("ucan keygen phone.key --key-type p256").await;
    desk.keep("phone", &format!("delegate {phone} --powerline --ucan-key laptop.key")).await;
    desk.cannot("phone", PUSH, "no chain").await;

    for root in ["monday", "tuesday"] {
        desk.keep(root, &format!("request {laptop} --command /hold/blob/write")).await;
        let digest = desk.does("phone", &format!("{PUSH} --ucan {root}")).await;
        desk.cannot(
            "phone",
            &format!("blob pull {} --ucan {root}", digest.trim()),
            "does not cover",
        )
        .await;
    }
    assert!(desk.out("ucan inspect phone").await.contains("any: a powerline"));
    desk.out("ucan revoke phone --ucan monday --ucan-key laptop.key").await;
    desk.cannot("phone", &format!("{PUSH} --ucan tuesday"), "has revoked").await;
}

#[tokio::test]
async fn the_owner_finds_an_unused_delegation_and_revokes_it_by_its_cid() {
    let ship = Ship::launch(&[]).await;
    let alice = ship.member("alice.test", "write").await;
    ship.member("bob.test", "write").await;
    let desk = Desk::new(&ship, Some("alice.test")).await;
    let ci = desk.key("ci").await;
    desk.keep("ci", &format!("request {ci}")).await;

    let logged = ship.muster.admin_acts("delegationIssued").await.remove(0);
    let issued = &logged["act"]["delegationIssued"];
    assert_eq!([&logged["by"]["account"], &issued["audience"]], [&alice.did, &ci]);
    let cid = issued["cid"].as_str().unwrap();

    let bob = Desk::new(&ship, Some("bob.test")).await;
    let owner = Desk::new(&ship, Some("skipper.test")).await;
    assert_eq!(bob.out("ucan list").await, "No live delegations.");
    for shell in [&desk, &owner] {
        let list = shell.out("ucan list").await;
        assert!(list.contains(cid) && list.contains(&ci), "{list}");
    }
    let listed: Value = serde_json::from_str(&owner.out("ucan list --json").await).unwrap();
    let call = json!({"id": "io.atcr.hold.listDelegations", "status": 200, "output": listed});
    crate::uploads::calls_fit_the_lexicons(json!([call]), 1).await;

    owner.out(&format!("ucan revoke {cid}")).await;
    assert_eq!(desk.out("ucan list").await, "No live delegations.");
    desk.cannot("ci", PUSH, "has revoked").await;
}

#[tokio::test]
async fn revoking_a_middle_link_breaks_only_the_chains_through_it_for_good() {
    let mut ship = Ship::launch(&[]).await;
    ship.member("alice.test", "write").await;
    ship.member("bob.test", "write").await;
    let desk = Desk::new(&ship, Some("alice.test")).await;
    desk.keep("root", &format!("request {}", desk.key("root").await)).await;
    for (name, parent) in [("left", "root"), ("leaf", "left"), ("right", "root")] {
        desk.keep(
            name,
            &format!("delegate {} --ucan {parent} --ucan-key {parent}.key", desk.key(name).await),
        )
        .await;
        desk.does(name, PUSH).await;
    }

    fails_with(&mut desk.using("leaf", "ucan revoke left"), "did not delegate that").await;
    let bob = Desk::new(&ship, Some("bob.test")).await;
    let owner = Desk::new(&ship, Some("skipper.test")).await;
    let file = |name: &str| desk.0.home.path().join(name);
    fails_with(bob.0.muster("ucan revoke").arg(file("left")), "it still works").await;
    desk.does("leaf", PUSH).await;

    desk.out("ucan revoke left --ucan-key root.key").await;
    for restarts in [false, true] {
        if restarts {
            ship.muster.terminate().await;
            desk.out(&format!("rebuild --data {}", ship.muster.data().display())).await;
            ship.muster.resume().await;
            ship.muster.ready().await;
        }
        desk.cannot("left", PUSH, "has revoked").await;
        desk.cannot("leaf", PUSH, "has revoked").await;
        desk.does("root", PUSH).await;
        desk.does("right", PUSH).await;
    }
    assert_eq!(run(owner.0.muster("ucan revoke").arg(file("right"))).await.0, 0);

    desk.cannot("right", PUSH, "has revoked").await;
    desk.does("root", PUSH).await;
    desk.out("ucan revoke root").await;
    desk.cannot("root", PUSH, "has revoked").await;
    assert_eq!(
        ship.muster
            .export("changes")
            .await
            .iter()
            .filter(|it| it["revocation"].is_object())
            .count(),
        4
    );
}
