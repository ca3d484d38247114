//! Memberships kept elsewhere: other holds, lists, follows and trust lists.

mod following;
mod nesting;
mod showing;

use serde_json::{Value, json};

use crate::support::*;

const LIST: &str = "app.bsky.graph.list";
const ITEM: &str = "app.bsky.graph.listitem";
const FOLLOW: &str = "app.bsky.graph.follow";

fn list_of(curator: &str) -> String {
    format!("at://{curator}/{LIST}/l")
}

fn item(curator: &str, subject: &str) -> Value {
    json!({"list": list_of(curator), "subject": subject})
}

/// A hold whose crew is a team, whose crew is a list that has Alice.
pub struct Fleet {
    pub fake: Fake,
    pub owner: String,
    pub hold: String,
    pub lead: String,
    pub curator: String,
    pub alice: String,
    pub bob: String,
    /// The two patterns on the way to Alice.
    pub way: [String; 2],
}

impl Fleet {
    pub async fn new() -> Self {
        let fake = Fake::start().await;
        let [curator, alice, bob] =
            ["curator.test", "alice.test", "bob.test"].map(|it| fake.account(it));
        fake.put(&curator, LIST, "l", json!({"name": "Crew"}));
        fake.put(&curator, ITEM, "a", item(&curator, &alice));
        let list = format!("list:{}", list_of(&curator));
        let (lead, team) = fake.owner("lead.test", &[&list]);
        let way = [format!("group:{team}"), list];
        let (owner, hold) = fake.owner("skipper.test", &[&way[0]]);
        Self { fake, owner, hold, lead, curator, alice, bob, way }
    }
}

/// The `group` of each step.
fn way(answer: &Value) -> Vec<&str> {
    answer["via"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|step| step["group"].as_str().unwrap())
        .collect()
}
