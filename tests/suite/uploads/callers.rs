//! Who may call.

use data_encoding::BASE64URL_NOPAD;

use super::*;
use crate::cli::run;

const REFUSED: (u16, &str) = (401, "AuthenticationRequired");

async fn assert_refused(dock: &Dock, token: &str, cause: &str) {
    let (status, body) = dock.try_begin(token).await;
    assert_eq!((status, body["error"].as_str().unwrap_or_default()), REFUSED, "{cause}");
    assert!(body["message"].as_str().unwrap().contains(cause), "{cause}: {body}");
}

/// The same token with its signature's other form.
fn flipped(token: &str) -> String {
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let mut signature = BASE64URL_NOPAD.decode(signature.as_bytes()).unwrap();
    let s = secp256k1::SecretKey::from_secret_bytes(signature[32..].try_into().unwrap()).unwrap();
    signature[32..].copy_from_slice(&s.negate().to_secret_bytes());
    format!("{signed}.{}", BASE64URL_NOPAD.encode(&signature))
}

pub async fn bad_tokens_are_refused(dock: &Dock) {
    a_token_needs_its_accounts_signature_and_our_audience(dock).await;
    forgeries_leave_no_trace(dock).await;
    a_cached_token_ends_with_its_time_or_its_key(dock).await;
    an_inactive_account_is_refused(dock).await;
}

async fn a_token_needs_its_accounts_signature_and_our_audience(dock: &Dock) {
    let Dock { net, alice, .. } = dock;
    let good = dock.token(alice).await;
    let [_, claims, signature] = good.split('.').collect::<Vec<_>>().try_into().unwrap();
    let with_header = |header: Value, signature: &str| {
        format!("{}.{claims}.{signature}", BASE64URL_NOPAD.encode(header.to_string().as_bytes()))
    };
    let method = "io.atcr.hold.initiateUpload";

    for (token, cause) in [
        ("junk".into(), "not a service token"),
        (with_header(json!({"alg": "none"}), ""), "`alg`"),
        (with_header(json!({"alg": "ES256"}), signature), "not signed by"),
        (with_header(json!({"alg": "ES256K", "kid": "#other"}), signature), "`kid`"),
        (net.token(alice, "did:web:other.test", method).await, "`aud`"),
        (net.token(alice, "did:web:hold.test.evil.test", method).await, "`aud`"),
        (net.token(alice, AUDIENCE, "io.atcr.hold.abortUpload").await, "`lxm`"),
    ] {
        assert_refused(dock, &token, cause).await;
    }

    for token in [
        net.token(alice, AUDIENCE, "").await,
        net.token(alice, &format!("{AUDIENCE}#atcr_hold"), method).await,
        flipped(&good),
    ] {
        assert_eq!(dock.try_begin(&token).await.0, 200);
    }

    let anonymous = dock.http.post(format!("{}/xrpc/{method}", dock.url)).send().await.unwrap();
    assert_eq!(
        (anonymous.status().as_u16(), anonymous.headers()["www-authenticate"].to_str().unwrap()),
        (401, "Bearer")
    );
}

async fn forgeries_leave_no_trace(dock: &Dock) {
    let good = dock.token(&dock.alice).await;
    // The events of a new account must have arrived before anything is counted.
    let account_events = r#"frames_total{outcome="account"}"#;
    let before = dock.muster.metric(account_events).await;
    let stranger = dock.net.account("stranger.test").await;
    dock.muster.reaches(account_events, before + 1).await;

    let accounts = dock.muster.metric("muster_accounts").await;
    let theirs = dock.token(&stranger).await;
    let lookups = dock.muster.metric("muster_lookups_total").await;

    // Forgeries log no account, cause no look-up, and do not keep out the account that they name.
    let bobs = dock.token(&dock.bob).await;
    for genuine in [&theirs, &good] {
        for _ in 0..8 {
            let forged = format!(
                "{}.{}",
                genuine.rsplit_once('.').unwrap().0,
                bobs.rsplit_once('.').unwrap().1
            );
            assert_refused(dock, &forged, "not signed by").await;
        }
    }
    assert_eq!(dock.muster.metric("muster_lookups_total").await, lookups);
    assert_eq!(dock.muster.metric("muster_accounts").await, accounts);
    assert_eq!(outcome(dock.try_begin(&theirs).await), is(403, "no-grant"));
}

async fn a_cached_token_ends_with_its_time_or_its_key(dock: &Dock) {
    let net = &dock.net;
    // On a slow machine, a brief token may expire before its first use.
    let brief = until(async || {
        let token = net.brief_token(&dock.bob, AUDIENCE).await;
        let status = dock.get(&token, &sha256(b"")).await.status();
        (status == 200).then_some(token).ok_or(status.to_string())
    })
    .await;
    let old = dock.token(&dock.bob).await;

    for (token, cause) in [(brief, "expired"), (old, "not signed by")] {
        if cause != "expired" {
            assert_eq!(dock.get(&token, &sha256(b"")).await.status(), 200);
            net.rotate_key(&dock.bob).await;
        }
        until(async || {
            (dock.get(&token, &sha256(b"")).await.status() == 401)
                .then_some(())
                .ok_or("still taken".into())
        })
        .await;
        assert_refused(dock, &token, cause).await;
    }
}

async fn an_inactive_account_is_refused(dock: &Dock) {
    let net = &dock.net;
    net.set_active(&dock.bob, false).await;
    dock.muster.becomes(&dock.hold, &dock.bob.did, "account-inactive").await;
    assert_eq!(
        outcome(dock.try_begin(&dock.token(&dock.bob).await).await),
        is(403, "account-inactive")
    );
    net.set_active(&dock.bob, true).await;
    dock.muster.becomes(&dock.hold, &dock.bob.did, "member").await;
}

pub async fn every_call_is_decided(dock: &Dock) {
    let Dock { net, muster, owner, hold, alice, bob, .. } = dock;
    let token = dock.token(alice).await;
    let other = dock.token(bob).await;
    let id = dock.begin(&token).await;
    let parts = [dock.put(&token, &id, 1, b"half way").await];
    let url = dock.part_url(&token, &id, 2).await;
    let digest = sha256(b"half way");
    let each_call = async |token: &str| {
        [
            outcome(
                dock.call(token, "getPartUploadUrl", json!({"uploadId": id, "partNumber": 1}))
                    .await,
            ),
            outcome(dock.post(token, &id, 1, b"x").await),
            dock.complete(token, &id, &digest, &parts).await,
            outcome(dock.call(token, "abortUpload", json!({"uploadId": id})).await),
        ]
    };
    assert_eq!(each_call(&other).await, [(); 4].map(|()| is(400, "InvalidUploadId")));

    net.put(owner, BARRED, "a", rule(&alice.did)).await;
    muster.becomes(hold, &alice.did, "barred").await;
    assert_eq!(each_call(&token).await, [(); 4].map(|()| is(403, "barred")));
    assert_eq!(dock.get(&token, &sha256(b"")).await.status(), 403);

    // Our own URLs are decided again at each use; S3's cannot be.
    assert_eq!(
        dock.http.put(url).body("x").send().await.unwrap().status(),
        if dock.s3.is_some() { 200 } else { 403 }
    );
    assert_eq!(dock.get(&other, &digest).await.status(), 404);

    net.delete(owner, BARRED, "a").await;
    muster.becomes(hold, &alice.did, "member").await;
    assert_eq!(dock.complete(&token, &id, &digest, &parts).await, is(200, "ok"));

    for (public, status) in [(true, 200), (false, 401)] {
        let rev = net.put(owner, "io.atcr.hold", "team", json!({"public": public})).await;
        muster.ok("check", &[("hold", hold), ("minRev", &rev)]).await;
        assert_eq!(dock.http.get(dock.blob(&digest)).send().await.unwrap().status(), status);
    }

    let trail = muster
        .get("/xrpc/io.atcr.acl.exportAudit?trail=decisions")
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    assert!(
        trail.contains(r#""action":"read","allowed":false,"reason":"barred""#)
            && trail.contains(r#""reason":"public""#)
    );
}

pub async fn api_keys_stand_for_their_account(dock: &Dock) {
    let key = async |args: &[&str]| {
        run(command().arg("key").args(args).args(["--server", &dock.muster.url])).await
    };
    let made = async |args: &[&str]| key(&[&["create"], args].concat()).await.1.trim().to_owned();
    let lasting = made(&["alice.test", "--name=ci"]).await;
    let brief = made(&["alice.test", "--expires=2s"]).await;
    assert_eq!(dock.push(&lasting, &sha256(b"by key"), b"by key").await, is(200, "ok"));
    assert_eq!(
        outcome(dock.try_begin(&made(&["did:key:nobody"]).await).await),
        is(403, "no-grant")
    );
    assert_refused(dock, &format!("{lasting}0"), "is unknown").await;

    until(async || {
        (dock.get(&brief, &sha256(b"")).await.status() == 401)
            .then_some(())
            .ok_or("still taken".into())
    })
    .await;

    let (id, secret) = lasting.trim_start_matches("muster_").split_once('_').unwrap();
    let listed = key(&["list"]).await.1;
    assert!(listed.contains(id) && listed.contains("ci") && !listed.contains(secret));
    let journals = files_under(&dock.muster.data().join("db"))
        .into_iter()
        .map(|file| std::fs::File::open(file).unwrap());
    let heads = journals.map(|file| {
        std::io::Read::bytes(std::io::BufReader::new(file))
            .take(1 << 20)
            .flatten()
            .collect::<Vec<_>>()
    });

    let stored: String = heads.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).collect();
    assert!(stored.contains(id) && !stored.contains(secret));
    assert_eq!((key(&["revoke", id]).await.0, key(&["revoke", "nothing"]).await.0), (0, 2));
    assert_refused(dock, &lasting, "was revoked").await;
}

pub async fn strict_tokens_are_exact_and_used_once(dock: &mut Dock) {
    dock.restart(&["--strict-service-auth"]).await;
    assert_refused(dock, &dock.token(&dock.alice).await, "`lxm`").await;
    assert_refused(dock, &dock.net.token(&dock.alice, AUDIENCE, "").await, "`lxm`").await;
    let token = dock.net.token(&dock.alice, AUDIENCE, "io.atcr.hold.initiateUpload").await;
    let at_once = futures_util::future::join_all((0..4).map(|_| dock.try_begin(&token))).await;
    assert_eq!(at_once.iter().filter(|(status, _)| *status == 200).count(), 1);
    dock.restart(&["--strict-service-auth"]).await;
    assert_refused(dock, &flipped(&token), "has been used").await;
}
