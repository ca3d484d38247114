//! The naive evaluator's groups: plain recursion, which stops where it meets itself.

use super::naive::{NaiveHold, NaiveMembership, NaiveWorld, all, is_group, pattern_entries};

const UNKNOWN: NaiveMembership = [None; 3];

/// The repo that has a group's records, and the scope that they are in.
fn repo_and_scope(group: &str) -> (&str, &str) {
    let (label, id) = group.split_once(':').unwrap();
    let repo = id.trim_start_matches("at://").split('/').next().unwrap();
    match label {
        "group" => (repo, "holds"),
        "list" => (repo, "lists"),
        "follows" => (repo, "follows"),
        _ => (repo, "io.atcr.hold.trustList"),
    }
}

/// The groups that a group's live rules name, each with whether that is in a bar or an exception.
fn groups_named_by(world: NaiveWorld, group: &str) -> Vec<(String, bool)> {
    let hold = group.strip_prefix("group:").map(|id| NaiveHold::new(world, id));
    let Some(hold) =
        hold.filter(|hold| hold.is_known() != Some(false) && world.sync(hold.repo, "holds").read)
    else {
        return Vec::new();
    };

    let grants = hold.grants(None, false).into_iter().map(|(record, _)| (record, false));
    let mut named = Vec::new();
    for (record, is_bar) in grants.chain(hold.bars().map(|record| (record, true))) {
        let (plain, except) = pattern_entries(&record["memberPattern"]);
        named.extend(plain.iter().map(|entry| (entry.to_string(), is_bar)));
        named.extend(except.iter().map(|entry| (entry.to_string(), true)));
    }
    named.retain(|(entry, _)| is_group(entry));
    named
}

/// The groups that walks from a group lead to, each with whether the walk passes through a bar or
/// an exception.
fn reached_from(world: NaiveWorld, group: &str) -> Vec<(String, bool)> {
    let mut reached = groups_named_by(world, group);
    let mut next = 0;
    while let Some((from, opposed)) = reached.get(next).cloned() {
        for step in
            groups_named_by(world, &from).into_iter().map(|(to, opposes)| (to, opposed || opposes))
        {
            if !reached.contains(&step) {
                reached.push(step);
            }
        }
        next += 1;
    }
    reached
}

/// Whether a group lies on a cycle through a bar or an exception.
fn is_tangled(world: NaiveWorld, group: &str) -> bool {
    reached_from(world, group).contains(&(group.into(), true))
}

/// Whether the subject is in a group, by the group's records as they were last read. `is_in` speaks
/// for the groups that those records name.
fn membership_by_records(
    world: NaiveWorld,
    group: &str,
    subject: &str,
    is_in: &dyn Fn(&str) -> NaiveMembership,
) -> NaiveMembership {
    let (repo, scope) = repo_and_scope(group);
    let (_, id) = group.split_once(':').unwrap();
    if !world.sync(repo, scope).read || !world.hindsight && is_tangled(world, group) {
        return UNKNOWN;
    }

    let records = world.records(repo);
    let person = world.person_in_groups(subject, is_in);
    let own = id.splitn(4, '/').nth(3).and_then(|path| records.get(path));
    let has = |collection: &str, list: Option<&str>| {
        let mut items = records.iter().filter(|(path, _)| path.starts_with(collection));
        items.any(|(_, item)| item["subject"] == subject && item["list"].as_str() == list)
    };

    let member = match scope {
        "follows" => Some(has("app.bsky.graph.follow/", None)),
        "lists" => Some(own.is_some() && has("app.bsky.graph.listitem/", Some(id))),
        "holds" => match NaiveHold::new(world, id) {
            hold if subject == repo || hold.is_known() == Some(false) => hold.is_known(),
            hold if hold.has_captain(Some(subject)) => Some(true),
            hold => match hold.crew(subject, &person, None) {
                "uncertain" => None,
                "member" | "pattern" => hold.is_known(),
                _ => Some(false),
            },
        },
        _ => {
            let Some(list) = own else { return [Some(false); 3] };
            let host = format!("pds:{}", list["pds"][0].as_str().unwrap());
            return [
                all(&[person.claims(&host), person.verified(&host)]),
                person.claims(&host),
                person.spared_by(&host),
            ];
        }
    };
    [member; 3]
}

/// Whether the subject was in a group when that was last known. `above` are the groups that are
/// being asked about already, and so add nobody.
fn last_known(world: NaiveWorld, group: &str, subject: &str, above: &[&str]) -> NaiveMembership {
    let onward = |next: &str| {
        let found = last_known(world, next, subject, &[above, &[group]].concat());
        let leads_back = || reached_from(world, next).iter().any(|(to, _)| to == group);
        if is_tangled(world, group) && leads_back() { [found[0], None, None] } else { found }
    };
    if above.contains(&group) {
        [Some(false); 3]
    } else {
        membership_by_records(world, group, subject, &onward)
    }
}

/// Whether the subject is in a group now. Where that is unknown, a last known member stays
/// barred.
pub fn membership(
    world: NaiveWorld,
    group: &str,
    subject: &str,
    above: &[&str],
) -> NaiveMembership {
    let (repo, scope) = repo_and_scope(group);
    let sync = world.sync(repo, scope);
    let onward = |next: &str| membership(world, next, subject, &[above, &[group]].concat());

    let now = if above.contains(&group) {
        [Some(false); 3]
    } else if sync.over.is_some() || world.inactive(repo) || world.is_stale(&sync) {
        UNKNOWN
    } else {
        membership_by_records(world, group, subject, &onward)
    };
    if now != UNKNOWN {
        return now;
    }

    let [_, excluded, spared] =
        last_known(NaiveWorld { hindsight: true, ..world }, group, subject, &[]);
    [None, excluded.filter(|yes| *yes), spared.filter(|yes| !yes)]
}
