//! The naive evaluator's groups: plain recursion, which stops where it meets itself.

use super::naive::{Hold, Membership, World, all, entries, is_group};

const UNKNOWN: Membership = [None; 3];

/// Its repo, and the part of that which has it.
fn home(group: &str) -> (&str, &str) {
    let (label, id) = group.split_once(':').unwrap();
    let repo = id.trim_start_matches("at://").split('/').next().unwrap();
    match label {
        "group" => (repo, "holds"),
        "list" => (repo, "lists"),
        "follows" => (repo, "follows"),
        _ => (repo, "io.atcr.hold.trustList"),
    }
}

/// The groups that its live rules name, each with whether that is in a bar or an exception.
fn named_by(world: World, group: &str) -> Vec<(String, bool)> {
    let hold = group.strip_prefix("group:").map(|id| Hold::new(world, id));
    let Some(hold) =
        hold.filter(|it| it.is_known() != Some(false) && world.sync(it.repo, "holds").read)
    else {
        return Vec::new();
    };
    let grants = hold.grants(None, false).into_iter().map(|(record, _)| (record, false));
    let mut named = Vec::new();
    for (record, is_bar) in grants.chain(hold.bars().map(|record| (record, true))) {
        let (plain, except) = entries(&record["memberPattern"]);
        named.extend(plain.iter().map(|entry| (entry.to_string(), is_bar)));
        named.extend(except.iter().map(|entry| (entry.to_string(), true)));
    }
    named.retain(|(entry, _)| is_group(entry));
    named
}

/// Where walks from it lead, each with whether that is through a bar or an exception.
fn reached_from(world: World, group: &str) -> Vec<(String, bool)> {
    let (mut reached, mut next) = (named_by(world, group), 0);
    while let Some((from, opposed)) = reached.get(next).cloned() {
        for step in named_by(world, &from).into_iter().map(|(to, opposes)| (to, opposed || opposes))
        {
            reached.extend(Some(step).filter(|step| !reached.contains(step)));
        }
        next += 1;
    }
    reached
}

fn is_tangled(world: World, group: &str) -> bool {
    reached_from(world, group).contains(&(group.into(), true))
}

/// By its records as they were last read. `is_in` speaks for the groups that those name.
fn by_records(
    world: World,
    group: &str,
    subject: &str,
    is_in: &dyn Fn(&str) -> Membership,
) -> Membership {
    let ((repo, scope), id) = (home(group), group.split_once(':').unwrap().1);
    if !world.sync(repo, scope).read || !world.hindsight && is_tangled(world, group) {
        return UNKNOWN;
    }
    let (records, who) = (world.records(repo), world.in_groups(subject, is_in));
    let own = id.splitn(4, '/').nth(3).and_then(|path| records.get(path));
    let has = |collection: &str, list: Option<&str>| {
        let mut items = records.iter().filter(|(path, _)| path.starts_with(collection));
        items.any(|(_, it)| it["subject"] == subject && it["list"].as_str() == list)
    };
    let member = match scope {
        "follows" => Some(has("app.bsky.graph.follow/", None)),
        "lists" => Some(own.is_some() && has("app.bsky.graph.listitem/", Some(id))),
        "holds" => match Hold::new(world, id) {
            hold if subject == repo || hold.is_known() == Some(false) => hold.is_known(),
            hold if hold.has_captain(Some(subject)) => Some(true),
            hold => match hold.crew(subject, &who, None) {
                "uncertain" => None,
                "member" | "pattern" => hold.is_known(),
                _ => Some(false),
            },
        },
        _ => {
            let Some(list) = own else { return [Some(false); 3] };
            let host = format!("pds:{}", list["pds"][0].as_str().unwrap());
            return [
                all(&[who.claims(&host), who.verified(&host)]),
                who.claims(&host),
                who.spared_by(&host),
            ];
        }
    };
    [member; 3]
}

/// `above` are the groups that are being asked about already, and so add nobody.
fn last_known(world: World, group: &str, subject: &str, above: &[&str]) -> Membership {
    let onward = |next: &str| {
        let found = last_known(world, next, subject, &[above, &[group]].concat());
        let leads_back = || reached_from(world, next).iter().any(|(to, _)| to == group);
        if is_tangled(world, group) && leads_back() { [found[0], None, None] } else { found }
    };
    if above.contains(&group) {
        [Some(false); 3]
    } else {
        by_records(world, group, subject, &onward)
    }
}

pub fn membership(world: World, group: &str, subject: &str, above: &[&str]) -> Membership {
    let (repo, scope) = home(group);
    let sync = world.sync(repo, scope);
    let onward = |next: &str| membership(world, next, subject, &[above, &[group]].concat());
    let now = match sync.over.is_some() || world.inactive(repo) || world.is_stale(&sync) {
        _ if above.contains(&group) => [Some(false); 3],
        true => UNKNOWN,
        false => by_records(world, group, subject, &onward),
    };
    if now != UNKNOWN {
        return now;
    }
    let [_, excluded, spared] = last_known(World { hindsight: true, ..world }, group, subject, &[]);
    [None, excluded.filter(|yes| *yes), spared.filter(|yes| !yes)]
}
