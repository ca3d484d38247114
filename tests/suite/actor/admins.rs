//! Only the owner decides who is an admin.

use super::*;

const HOLD: &str = OwnHold::DID;

/// A grant to a DID, or to patterns that are separated by commas.
fn grant(who: &str, role: &str) -> Value {
    let mut record = rule(who);
    if who.contains(',') {
        record["memberPattern"] = who.split(',').collect();
    }
    record["role"] = role.into();
    record
}

/// A pattern that names as many groups as one hold may lead to.
fn sixty_four_groups(owner: &str) -> String {
    Vec::from_iter((0..64).map(|n| format!("group:at://{owner}/io.atcr.hold/g{n}"))).join(",")
}

async fn is_admin(muster: &Muster, who: &str) -> bool {
    let question = [("hold", HOLD), ("subject", who), ("action", "admin")];
    muster.ok("check", &question).await["allowed"] == true
}

#[tokio::test]
async fn an_admin_cannot_crowd_out_the_group_that_makes_other_admins() {
    let fake = Fake::start().await;
    let [mate, officer] = ["mate.test", "officer.test"].map(|handle| fake.account(handle));
    let (keeper, officers) = fake.owner("keeper.test", &[&officer]);
    let hold = OwnHold::start(fake, &[]).await;
    hold.owner_sets(CREW, "mate", grant(&mate, "admin")).await;
    hold.owner_sets(CREW, "officers", grant(&format!("group:{officers}"), "admin")).await;
    hold.muster.becomes(HOLD, &officer, "pattern").await;

    let crowd = grant(&sixty_four_groups(&keeper), "read");
    assert_eq!(hold.set(&mate, CREW, "a", crowd.clone()).await, is(403, "OwnerOnly"));
    assert!(is_admin(&hold.muster, &officer).await);

    // With no admin by group, the same grant is harmless.
    hold.owner_sets(CREW, "officers", Value::Null).await;
    assert_eq!(hold.set(&mate, CREW, "a", crowd).await, is(200, "ok"));
}

#[tokio::test]
async fn an_admin_cannot_lift_the_owners_bar_on_a_key() {
    let fake = Fake::start().await;
    let mate = fake.account("mate.test");
    let hold = OwnHold::start(fake, &[]).await;
    let key = crate::delegation::Hand::new("the owner's laptop").did;
    hold.owner_sets(CREW, "mate", grant(&mate, "admin")).await;
    hold.owner_sets(BARRED, "laptop", rule(&key)).await;

    let expired = json!({"member": key, "expiresAt": "2001-01-01T00:00:00Z"});
    for record in [Value::Null, expired, rule("did:web:someone-else.test")] {
        assert_eq!(hold.set(&mate, BARRED, "laptop", record).await, is(403, "OwnerOnly"));
    }
}

#[tokio::test]
async fn an_admin_cannot_lift_the_owners_bar_while_a_delegation_of_admin_is_in_force() {
    let fake = Fake::start().await;
    let [mate, deputy] = ["mate.test", "deputy.test"].map(|handle| fake.account(handle));
    let hold = OwnHold::start(fake, &[]).await;
    hold.owner_sets(CREW, "mate", grant(&mate, "admin")).await;
    hold.owner_sets(BARRED, "deputy", rule(&deputy)).await;
    assert_eq!(hold.set(&mate, BARRED, "deputy", Value::Null).await, is(200, "ok"));

    // That key can pass the delegation on to the deputy unseen.
    let key = crate::delegation::Hand::new("the owner's laptop").did;
    let request = json!({"audience": key, "command": "/hold/crew"});
    let issued = hold.call_as(&hold.owner, "io.atcr.hold.requestDelegation", request).await;
    assert_eq!(outcome(issued), is(200, "ok"));
    hold.owner_sets(BARRED, "deputy", rule(&deputy)).await;
    assert_eq!(hold.set(&mate, BARRED, "deputy", Value::Null).await, is(403, "OwnerOnly"));
}

/// One write to the hold's repo, of a record that names one of `names`.
struct RandomWrite {
    collection: &'static str,
    key: String,
    record: Value,
}

impl RandomWrite {
    fn new(rng: &mut fastrand::Rng, names: &[String], roles: &[&str]) -> Self {
        let collection = if rng.u8(..3) == 0 { BARRED } else { CREW };
        let mut record = grant(rng.choice(names).unwrap(), rng.choice(roles).unwrap());
        match rng.u8(..8) {
            0..2 => record = Value::Null,
            2 => record["expiresAt"] = "2001-01-01T00:00:00Z".into(),
            _ => {}
        }
        Self { collection, key: format!("k{}", rng.u8(..5)), record }
    }
}

/// `SEEDS=200 cargo test --test suite no_random_write` runs more.
#[tokio::test]
async fn no_random_write_by_an_admin_changes_who_is_an_admin() {
    let fake = Fake::start().await;
    let handles = ["mate.test", "ann.corp.test", "ben.corp.test", "cat.test", "dan.test"];
    let people = handles.map(|handle| fake.account(handle));
    let [mate, ann, _, cat, dan] = &people;
    let (keeper, plain_group) = fake.owner("keeper.test", &[ann, cat]);
    let (_, looping_group) = fake.owner("looper.test", &[dan, &format!("group:{HOLD}")]);
    let hold = OwnHold::start(fake, &[]).await;
    hold.owner_sets(CREW, "mate", grant(mate, "admin")).await;

    let mut names = people[1..].to_vec();
    names.extend(["*.corp.test".into(), format!("group:{plain_group}")]);
    names.push(format!("group:{looping_group}"));
    let names_for_admin = [&names[..], &[sixty_four_groups(&keeper), "*".into()]].concat();
    let admins = async || {
        let mut admins = Vec::new();
        for person in &people {
            admins.push(is_admin(&hold.muster, person).await);
        }
        admins
    };

    let mut accepted = 0;
    for seed in 0..std::env::var("SEEDS").map_or(12, |text| text.parse().unwrap()) {
        let mut rng = fastrand::Rng::with_seed(seed);
        for collection in [CREW, BARRED] {
            for key in 0..5 {
                hold.owner_sets(collection, &format!("k{key}"), Value::Null).await;
            }
        }
        // Admins by group are the easiest to unseat.
        let group = [&plain_group, &looping_group][seed as usize % 2];
        let by_group =
            grant(&format!("group:{group}"), ["admin", "admin", "read"][seed as usize % 3]);
        hold.owner_sets(CREW, "officers", by_group).await;
        for _ in 0..2 {
            let write = RandomWrite::new(&mut rng, &names, &["admin", "admin", "write"]);
            hold.owner_sets(write.collection, &write.key, write.record).await;
        }

        let before = admins().await;
        for _ in 0..12 {
            let write = RandomWrite::new(&mut rng, &names_for_admin, &["read", "write", "admin"]);
            let (status, _) =
                hold.set(mate, write.collection, &write.key, write.record.clone()).await;
            assert!([200, 403].contains(&status), "seed {seed}: {status} for {}", write.record);
            if status == 200 {
                accepted += 1;
                assert_eq!(admins().await, before, "seed {seed}: {} {}", write.key, write.record);
            }
        }
    }
    assert!(accepted > 20, "only {accepted} writes were accepted");
}
