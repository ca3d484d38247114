//! What the hold refuses, whatever a client sends.

use data_encoding::HEXLOWER;
use ipld_core::{ipld, ipld::Ipld};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{BEGIN, Hand, REQUEST, REVOKE, Token, container, now};
use crate::{actor::Ship, cli::run, support::*, uploads::calls_fit_the_lexicons};

const APPLY: &str = "com.atproto.repo.applyWrites";
const BLOBS: &str = "/hold/blob";

fn refused() -> Outcome {
    is(401, "AuthenticationRequired")
}

fn beyond() -> Outcome {
    is(403, "NotDelegated")
}

/// The same token, under the other form of its P-256 signature.
fn flipped(token: &Token) -> Token {
    let (r, s) = p256::ecdsa::Signature::from_slice(&token[3..67]).unwrap().split_scalars();
    [&token[..3], &p256::ecdsa::Signature::from_scalars(r, -s).unwrap().to_vec(), &token[67..]]
        .concat()
}

#[tokio::test]
async fn an_invocation_is_used_once_even_across_a_restart() {
    let mut ship = Ship::launch(&[]).await;
    let alice = ship.member("alice.test", "write").await;
    let hold = ship.did.clone();
    let ci = Hand::new("ci");
    let root = ship.root(&alice, &ci, json!({"command": BLOBS})).await;
    let used = ci.invocation(&hold, &[&root], ipld!({}));
    assert_eq!(ship.begins(&container(&[&root, &used])).await, is(200, "ok"));

    ship.restart(&[]).await;
    for again in [used.clone(), flipped(&used)] {
        assert_eq!(ship.begins(&container(&[&root, &again])).await, refused());
    }
}

#[tokio::test]
async fn an_invocation_is_for_one_step_of_one_upload() {
    let ship = Ship::launch(&[]).await;
    let alice = ship.member("alice.test", "write").await;
    let hold = ship.did.clone();
    let [ci, thief] = ["ci", "thief"].map(Hand::new);
    let root = ship.root(&alice, &ci, json!({"command": BLOBS})).await;
    let invocation = ci.invoke(&hold, &[&root], ipld!({}));
    let (_, begun) = ship.with(&invocation, BEGIN, &json!({"digest": "x"})).await;

    let id = begun["uploadId"].as_str().unwrap();
    let step = async |name: &str, mut args: Value, input: Value| {
        let method = format!("io.atcr.hold.{name}");
        args["method"] = method.clone().into();
        let more = ipld!({"args": ipld_core::serde::to_ipld(args).unwrap()});
        outcome(ship.with(&ci.invoke(&hold, &[&root], more), &method, &input).await)
    };

    let part = json!({"uploadId": id, "partNumber": 1});
    let empty = format!("sha256:{}", HEXLOWER.encode(&Sha256::digest("")));
    let done = json!({"uploadId": id, "digest": empty});
    for (name, args, input) in [
        ("getPartUploadUrl", json!({"uploadId": id, "partNumber": 2}), &part),
        ("getPartUploadUrl", json!({"uploadId": id, "partNumber": 1, "size": 1}), &part),
        ("completeUpload", json!({"uploadId": id}), &done),
        ("completeUpload", json!({"uploadId": id, "digest": empty.replace('e', "f")}), &done),
        ("abortUpload", json!({}), &done),
    ] {
        assert_eq!(step(name, args.clone(), input.clone()).await, beyond(), "{name} {args}");
    }
    assert_eq!(step("getPartUploadUrl", part.clone(), part).await, is(200, "ok"));
    assert_eq!(step("completeUpload", done.clone(), done).await, is(200, "ok"));

    for name in ["requestDelegation", "requestCrew"] {
        assert_eq!(
            step(name, json!({}), json!({"audience": thief.did, "command": BLOBS})).await.0,
            401
        );
    }
}

#[tokio::test]
async fn a_chain_must_be_ours_whole_and_in_force() {
    let ship = Ship::launch(&[]).await;
    let alice = ship.member("alice.test", "write").await;
    let hold = ship.did.clone();
    let [ci, job, thief] = ["ci", "job", "thief"].map(Hand::new);
    let root = ship.root(&alice, &ci, json!({"command": BLOBS})).await;

    let link = |more| ci.delegate(&hold, &job.did, more);
    let forged = Hand { did: hold.clone(), key: Key::k256("forger") }.delegate(
        &hold,
        &ci.did,
        ipld!({"meta": {"origin": &*alice.did, "issuedAt": now()}}),
    );
    let to_hold = ci.delegate(&hold, &hold, ipld!({}));
    let other_root = ship.root(&alice, &thief, json!({"command": BLOBS})).await;
    let to_self = ci.delegate(&hold, &ci.did, ipld!({}));

    for (what, credential, expected) in [
        (
            "eight links",
            ci.invoke(&hold, &[&[&root][..], &[&to_self; 7]].concat(), ipld!({})),
            is(200, "ok"),
        ),
        ("nine", ci.invoke(&hold, &[&[&root][..], &[&to_self; 8]].concat(), ipld!({})), refused()),
        ("no invocation", container(&[&root]), refused()),
        ("no proof", ci.invoke(&ci.did, &[], ipld!({"aud": &*hold})), refused()),
        ("a forged root", ci.invoke(&hold, &[&forged], ipld!({})), refused()),
        ("another's chain", thief.invoke(&hold, &[&root], ipld!({})), refused()),
        ("another's name", thief.invoke(&hold, &[&root], ipld!({"iss": &*ci.did})), refused()),
        (
            "a forged link",
            job.invoke(
                &hold,
                &[&root, &thief.delegate(&hold, &job.did, ipld!({"iss": &*ci.did}))],
                ipld!({}),
            ),
            refused(),
        ),
        ("two roots", thief.invoke(&hold, &[&root, &to_hold, &other_root], ipld!({})), refused()),
        (
            "another hold's",
            ci.invoke(&hold, &[&root], ipld!({"aud": "did:web:else.test"})),
            refused(),
        ),
        ("endless", ci.invoke(&hold, &[&root], ipld!({"exp": null})), refused()),
        ("expired", ci.invoke(&hold, &[&root], ipld!({"exp": now() - 1})), refused()),
        (
            "early",
            job.invoke(&hold, &[&root, &link(ipld!({"nbf": now() + 600}))], ipld!({})),
            refused(),
        ),
        (
            "another method",
            ci.invoke(&hold, &[&root], ipld!({"args": {"method": APPLY}})),
            beyond(),
        ),
        (
            "another command",
            ci.invoke(&hold, &[&root], ipld!({"cmd": "/hold/blob/read"})),
            beyond(),
        ),
        (
            "a narrower link",
            job.invoke(&hold, &[&root, &link(ipld!({"cmd": "/hold/blob/read"}))], ipld!({})),
            beyond(),
        ),
        (
            "a policy",
            job.invoke(
                &hold,
                &[&root, &link(ipld!({"pol": [["!=", ".digest", null]]}))],
                ipld!({}),
            ),
            beyond(),
        ),
    ] {
        assert_eq!(ship.begins(&credential).await, expected, "{what}");
    }
}

#[tokio::test]
async fn a_policy_sees_what_each_write_of_a_batch_really_does() {
    let ship = Ship::launch(&[]).await;
    let admin = ship.member("bosun.test", "admin").await;
    let key = Hand::new("moderator");
    let policy = json!([
        ["==", ".actions", ["read"]],
        ["<=", ".expiresAt", 4_102_444_800u64],
        ["==", ".pattern", null]
    ]);

    let root = ship
        .root(&admin, &key, json!({"command": "/hold/crew/add", "policy": policy.to_string()}))
        .await;
    let reader =
        |did: &str| json!({"member": did, "role": "read", "expiresAt": "2100-01-01T00:00:00Z"});
    let write = |verb: &str, key: &str, value: Value| json!({"$type": format!("{APPLY}#{verb}"), "collection": CREW, "rkey": key, "value": value});

    // The invocations claim to add each of `claimed` as a reader.
    let send = async |writes: Value, claimed: &[&str], hashed: Option<&str>| {
        let input = json!({"repo": ship.did, "writes": writes});
        let request = format!(
            "sha256:{}",
            HEXLOWER.encode(&Sha256::digest(hashed.unwrap_or(&input.to_string())))
        );
        let invocations = Vec::from_iter(claimed.iter().map(|did| {
            let args = ipld!({"method": APPLY, "member": *did, "actions": ["read"], "expiresAt": 4_102_444_800u64, "request": &*request});
            key.invocation(&ship.did, &[&root], ipld!({"cmd": "/hold/crew/add", "args": args}))
        }));
        outcome(
            ship.with(
                &container(&Vec::from_iter(invocations.iter().chain([&root]))),
                APPLY,
                &input,
            )
            .await,
        )
    };

    let [a, b, c] = ["did:key:a", "did:key:b", "did:key:c"];
    let two = json!([write("create", "a", reader(a)), write("create", "b", reader(b))]);
    assert_eq!(send(two.clone(), &[a], None).await, beyond());
    assert_eq!(send(two.clone(), &[a, b], Some("another body")).await, beyond());
    assert_eq!(send(two, &[a, b], None).await, is(200, "ok"));

    let head = ship.head().await;
    let changed = |field: &str, value: Value| {
        let mut record = reader(c);
        record[field] = value;
        json!([write("create", "c", record)])
    };

    for writes in [
        changed("permissions", json!(["blob:write"])),
        changed("expiresAt", json!("2100-01-01T00:00:00.5Z")),
        changed("expiresAt", Value::Null),
        json!([write(
            "create",
            "c",
            json!({"memberPattern": "*", "role": "read", "expiresAt": "2100-01-01T00:00:00Z"})
        )]),
        json!([write("update", "a", reader(c))]),
        json!([write("create", "c", reader(c)), write("delete", "b", Value::Null)]),
        json!([{"$type": format!("{APPLY}#create"), "collection": BARRED, "value": reader(c)}]),
    ] {
        assert_eq!(send(writes.clone(), &[c], None).await, beyond(), "{writes}");
    }
    assert_eq!(ship.head().await, head);
}

#[tokio::test]
async fn an_account_can_be_a_link_and_a_bar_on_any_link_denies() {
    let fake = Fake::start().await;
    let [alice, bob] = ["alice.corp.test", "bob.else.test"].map(|handle| fake.account(handle));
    let web = format!("did:web:localhost%3A{}", fake.port);
    fake.world().repos.insert(web.clone(), Repo::new(&web, Some("web.corp.test"), &fake.url));
    let (owner, acl) = fake.owner("skipper.test", &[&alice]);
    let port = free_port();
    let hold = "did:web:hold.test";
    let flags = [
        format!("--hold-listen=127.0.0.1:{port}"),
        format!("--hold-did={hold}"),
        format!("--hold-acl={acl}"),
    ];

    let muster = Muster::serve(
        [fake.flags("--relay"), flags.into()].concat(),
        &["--allow-private-network", "--no-manage-allow-all"],
    )
    .await;
    let call = async |credential: &str, method: &str, input: Value| {
        read(
            client()
                .post(format!("http://localhost:{port}/xrpc/{method}"))
                .bearer_auth(credential)
                .json(&input),
        )
        .await
    };

    let ci = Hand::new("ci");
    let job = Hand::new("job");
    let input = json!({"audience": ci.did, "command": BLOBS});
    assert_eq!(
        outcome(call(&fake.token(&bob, hold, REQUEST), REQUEST, input.clone()).await),
        is(403, "no-grant")
    );

    let root = super::tokens(
        call(&fake.token(&alice, hold, REQUEST), REQUEST, input).await.1["container"]
            .as_str()
            .unwrap(),
    )
    .remove(0);
    let [by_plc, by_web] =
        [&bob, &web].map(|did| Hand { did: format!("{did}#atproto"), key: Key::k256(did) });
    let links = [
        ci.delegate(hold, &bob, ipld!({})),
        by_plc.delegate(hold, &web, ipld!({})),
        by_web.delegate(hold, &job.did, ipld!({})),
    ];

    let begin = async || {
        outcome(
            call(
                &job.invoke(hold, &[&root, &links[0], &links[1], &links[2]], ipld!({})),
                BEGIN,
                json!({"digest": "x"}),
            )
            .await,
        )
    };

    let becomes = async |expected: Outcome| {
        until(async || {
            Some(begin().await).filter(|it| *it == expected).ok_or(format!("not {expected:?}"))
        })
        .await
    };
    assert_eq!(begin().await, is(200, "ok"));

    for who in [&ci.did, &bob, "*.else.test", "!*.corp.test", &web, &job.did, &alice] {
        fake.put(&owner, BARRED, "x", rule(who));
        becomes(is(403, "barred")).await;
        // This bars every account outside the two domains. A key is no account, so it is not barred.
        fake.put(&owner, BARRED, "x", json!({"memberPattern": ["!*.corp.test", "!*.else.test"]}));
        becomes(is(200, "ok")).await;
    }

    // A bar on everyone outside a group of the same repo applies to each account in the chain.
    let staff = format!("at://{owner}/io.atcr.hold/staff");
    fake.put(&owner, CREW, "s", json!({"hold": staff, "member": web, "role": "read"}));
    fake.put(&owner, BARRED, "x", json!({"hold": acl, "memberPattern": format!("!group:{staff}")}));
    becomes(is(403, "barred")).await;
    fake.put(&owner, CREW, "t", json!({"hold": staff, "member": bob, "role": "read"}));
    becomes(is(200, "ok")).await;
    assert!(
        muster
            .export("decisions")
            .await
            .iter()
            .any(|it| it["reason"] == "barred" && it["delegations"][3]["to"] == job.did)
    );

    fake.repo(&bob, |repo| repo.key = Key::k256("new"));
    fake.emit(Event::identity(&bob));
    becomes(refused()).await;
}

#[tokio::test]
async fn a_revocation_holds_against_a_flipped_signature_and_only_from_above() {
    let ship = Ship::launch(&[]).await;
    let alice = ship.member("alice.test", "write").await;
    let hold = &ship.did;
    let [ci, job, other, agent] = ["ci", "job", "other", "agent"].map(Hand::new);
    let root = ship.root(&alice, &ci, json!({"command": BLOBS})).await;
    let [link, sibling] = [&job, &other].map(|to| ci.delegate(hold, &to.did, ipld!({})));
    let revoke = async |by: &Hand,
                        (subject, proofs): (&Hand, &[&Token]),
                        path: &[&Token],
                        target: &Token| {
        let links = Vec::from_iter(path.iter().map(|token| Ipld::Link(cid_of(token))));
        let more = ipld!({"aud": &**hold, "cmd": "/ucan/revoke", "exp": null, "args": {"revoke": cid_of(target), "path": links}});
        let invocation = by.invocation(&subject.did, proofs, more);
        let input = json!({"cid": cid_of(target).to_string()});
        outcome(
            ship.with(&container(&[path, proofs, &[&invocation]].concat()), REVOKE, &input).await,
        )
    };

    let works =
        async |link: &Token| ship.begins(&job.invoke(hold, &[&root, link], ipld!({}))).await;
    assert_eq!(revoke(&job, (&job, &[]), &[&root, &link], &link).await, beyond());
    assert_eq!(revoke(&agent, (&agent, &[]), &[&root], &link).await, beyond());
    assert_eq!(revoke(&agent, (&ci, &[]), &[&root], &link).await, refused());
    assert_eq!(revoke(&other, (&other, &[]), &[&root, &sibling], &link).await, is(200, "ok"));
    assert_eq!([works(&link).await, works(&flipped(&link)).await], [is(200, "ok"), is(200, "ok")]);

    // A key that uses up its allowance has not used up its delegator's.
    let mut junk = (0u8..).map(|n| vec![n]);
    while revoke(&job, (&job, &[]), &[&root, &link], &junk.next().unwrap()).await.0 != 429 {}

    // The right to revoke can be delegated too.
    let right = ci.delegate(&ci.did, &agent.did, ipld!({"cmd": "/ucan/revoke"}));
    assert_eq!(revoke(&agent, (&ci, &[&right]), &[&root], &link).await, is(200, "ok"));
    assert_eq!([works(&link).await, works(&flipped(&link)).await], [refused(), refused()]);

    requests_and_revocations_fit_the_lexicons(&ship, &alice, &ci, &sibling).await;
}

async fn requests_and_revocations_fit_the_lexicons(
    ship: &Ship,
    alice: &Account,
    ci: &Hand,
    sibling: &Token,
) {
    let mut calls = Vec::new();
    for (id, input) in [
        (REQUEST, json!({"audience": ci.did, "command": BLOBS, "policy": "[]", "expiresIn": 60})),
        (REQUEST, json!({"audience": alice.did, "command": BLOBS})),
        (REQUEST, json!({"audience": ci.did, "command": BLOBS, "pol": "[]"})),
        (
            REQUEST,
            json!({"audience": ci.did, "command": BLOBS, "policy": r#"["not", ["==", ".role", "admin"]]"#}),
        ),
        (REVOKE, json!({"cid": "nonsense"})),
        (REVOKE, json!({"cid": cid_of(sibling).to_string()})),
    ] {
        let (status, output) = ship.as_account(alice, id, input.clone()).await;
        calls.push(json!({"id": id, "input": input, "status": status, "output": output}));
    }
    assert_eq!(
        Vec::from_iter(calls.iter().map(|it| it["status"].clone())),
        [200, 400, 400, 400, 400, 200]
    );
    calls_fit_the_lexicons(calls.into(), 2).await;
}

#[tokio::test]
async fn a_restore_ends_the_delegations_whose_revocations_it_may_have_undone() {
    let mut ship = Ship::launch(&["--api-token=secret"]).await;
    let ci = Hand::new("ci");
    let folder = tempfile::tempdir().unwrap();
    let root = ship.root(&ship.owner, &ci, json!({"command": BLOBS})).await;
    let mut backup = command();
    backup.current_dir(&folder).args([
        "backup",
        "file",
        "--api-token=secret",
        "--server",
        &ship.muster.url,
    ]);
    assert_eq!(run(&mut backup).await.0, 0);

    ship.muster.terminate().await;
    std::fs::remove_dir_all(ship.muster.data()).unwrap();
    assert_eq!(
        run(command()
            .current_dir(&folder)
            .args(["restore", "file", "--data"])
            .arg(ship.muster.data()))
        .await
        .0,
        0
    );

    ship.muster.resume().await;
    let (status, answer) =
        ship.with(&ci.invoke(&ship.did, &[&root], ipld!({})), BEGIN, &json!({"digest": "x"})).await;
    assert!(status == 401 && answer["message"].as_str().unwrap().contains("restored"), "{answer}");
}
