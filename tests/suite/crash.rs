//! `kill -9` in mid-stream.

use crate::support::*;

fn barred(n: u64) -> String {
    format!("did:key:z{n}")
}

#[tokio::test]
async fn nothing_answered_is_forgotten_and_seq_never_goes_back() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let mut muster = Muster::serve(net.flags(), &[]).await;

    let online = muster.args.clone();
    let relay = Fake::start().await;
    relay.reply("", Reply::Status(503));
    let written = std::cell::Cell::new(0);
    let write = async {
        loop {
            net.put(&owner, BARRED, &written.get().to_string(), rule(&barred(written.get()))).await;
            written.set(written.get() + 1);
        }
    };
    let crash = async {
        let mut rng = fastrand::Rng::with_seed(6);
        let mut answered = 0;
        for _ in 0..6 {
            answered += rng.u64(1..15);
            muster.becomes(&hold, &barred(answered), "barred").await;
            let seq = muster.check(&hold, "").await["seq"].as_u64();
            muster.kill();

            // With no network, the answers can come only from the disk.
            muster.args = relay.flags("--relay");
            muster.resume().await;
            assert!(muster.check(&hold, "").await["seq"].as_u64() >= seq);
            for n in 0..=answered {
                assert_eq!(muster.check(&hold, &barred(n)).await["reason"], "barred", "{n}");
            }
            muster.kill();
            muster.args = online.clone();
            muster.resume().await;
        }
    };
    tokio::select! {
        () = write => {}
        () = crash => {}
    }
    for n in 0..written.get() {
        muster.becomes(&hold, &barred(n), "barred").await;
    }
}

#[tokio::test]
async fn the_cursor_never_passes_a_commit_that_is_not_on_disk() {
    let fake = Fake::start().await;
    let (slow, slow_hold) = fake.owner("slow.test", &["*"]);
    let (quick, quick_hold) = fake.owner("quick.test", &["*"]);
    let mut muster = Muster::serve(fake.flags("--relay"), &[]).await;
    fake.put(&quick, BARRED, "0", rule(&barred(0)));

    // One repo's bar is under a key that muster cannot fetch, while the other's commits flow past.
    fake.reply(&format!("/{slow}"), Reply::Held);
    fake.repo(&slow, |repo| repo.key = Key::k256("new"));
    fake.put(&slow, BARRED, "0", rule(&barred(0)));
    let mut n = 0;
    while muster.metric("\"signature\"").await == 0 || n < 60 {
        n += 1;
        fake.put(&quick, BARRED, "0", rule(&barred(n)));
        muster.becomes(&quick_hold, &barred(n), "barred").await;
    }

    muster.kill();
    fake.clear(&format!("/{slow}"));
    muster.resume().await;
    muster.ready().await;
    assert_eq!(fake.requests("subscribeRepos?cursor=0"), 1, "just before the first event");
    assert_eq!(muster.verdict(&slow_hold, &barred(0)).await, "barred");
}

#[tokio::test]
async fn a_read_cut_short_by_a_kill_is_done_again() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("skipper.test", &["*"]);
    fake.repo(&owner, |repo| {
        (0..10_000).for_each(|n| drop(repo.set(&format!("{BARRED}/{n}"), Some(&rule(&barred(n))))))
    });
    let mut muster = Muster::start(fake.flags("--relay"), &[]).await;

    // The log begins with the settings, the source's two entries and the owner's identity. So by
    // entry 6, the parts of the read are being written.
    muster.reaches("log_seq", 6).await;

    muster.kill();
    muster.resume().await;
    assert_eq!(muster.leaves(&hold, &barred(9_999), "unknown-hold").await, "barred");
    assert_eq!(muster.verdict(&hold, &barred(0)).await, "barred");
}
