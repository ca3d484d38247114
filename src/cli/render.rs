//! The API's answers, for people. All text passes through [`text`], so none can act on a terminal.

use serde_json::Value;

use crate::proto::{Did, Handle, text::printable};

fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(", "),
        other => printable(other),
    }
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// Joins those that are not empty.
fn join(parts: impl IntoIterator<Item = String>, between: &str) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(between)
}

fn sections(parts: impl IntoIterator<Item = String>) -> String {
    join(parts, "\n\n")
}

fn note(condition: bool, note: impl Into<String>) -> String {
    if condition { note.into() } else { String::new() }
}

/// Empty if there are no rows. A column with nothing in it is left out.
fn table<const N: usize>(head: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.collect();
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().filter(|width| *width > 0)
    };
    let columns: Vec<_> = (0..N)
        .filter_map(|column| Some((column, width(column)?.max(head[column].len()).min(80))))
        .collect();
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            columns.iter().map(|&(column, width)| format!("{:width$}", row[column])).collect();
        cells.join("  ").trim_end().to_owned()
    };
    join(std::iter::once(&head.map(String::from)).chain(&rows).map(line), "\n")
}

fn titled(title: &str, table: String) -> String {
    note(!table.is_empty(), format!("{title}\n{table}"))
}

fn or(text: String, otherwise: &str) -> String {
    if text.is_empty() { otherwise.into() } else { text }
}

/// A record's path, where its repo is plain from the context.
fn path(uri: &Value) -> String {
    text(uri).splitn(4, '/').nth(3).unwrap_or_default().into()
}

/// The memberships through which a rule applies.
fn via(answer: &Value) -> String {
    join(items(&answer["via"]).map(|step| text(&step["group"])), " > ")
}

fn verdict(answer: &Value) -> String {
    let verdict = if answer["allowed"] == true { "allowed" } else { "denied" };
    format!(
        "{verdict}: {}{}",
        text(&answer["reason"]),
        note(answer["degraded"] == true, " (degraded)")
    )
}

fn fields<const N: usize>(fields: [(&str, String); N]) -> String {
    join(fields.map(|(name, value)| note(!value.is_empty(), format!("{name:7} {value}"))), "\n")
}

pub fn answer(answer: &Value) -> String {
    let field = |name| (name, text(&answer[name]));
    let until = ("until", text(&answer["validUntil"]));
    join(
        [
            verdict(answer),
            fields([field("rule"), ("via", via(answer)), field("handle"), field("seq"), until]),
        ],
        "\n",
    )
}

pub fn answers(body: &Value) -> String {
    let rows = items(&body["checks"]).zip(items(&body["results"])).map(|(check, answer)| {
        [
            text(&check["hold"]),
            text(&check["subject"]),
            text(&answer["handle"]),
            text(&check["action"]),
            verdict(answer),
        ]
    });
    table(["HOLD", "SUBJECT", "HANDLE", "ACTION", "ANSWER"], rows)
}

fn who(rule: &Value) -> String {
    join(
        [
            text(&rule["member"]),
            text(&rule["memberPattern"]),
            rule["public"]
                .as_bool()
                .map_or(String::new(), |public| if public { "public" } else { "private" }.into()),
        ],
        ", ",
    )
}

pub fn explanation(body: &Value) -> String {
    let (identity, repo) = (&body["identity"], &body["repo"]);
    let claim = |name: &str| {
        note(
            identity.is_object(),
            join(
                [text(&identity[name]), format!("({})", text(&identity[format!("{name}Status")]))],
                " ",
            ),
        )
    };
    let state = [
        or(
            note(repo["read"] == true, format!("confirmed at {}", text(&repo["confirmedAt"]))),
            "not read",
        ),
        note(repo["behind"] == true, "behind"),
        note(repo["over"].is_string(), format!("past its limit on {}", text(&repo["over"]))),
    ];
    let facts = fields([
        ("claims", claim("handle")),
        ("pds", claim("pds")),
        ("checked", text(&identity["checkedAt"])),
        ("status", text(&identity["inactive"])),
        ("repo", join(state, ", ")),
    ]);
    let rows = items(&body["rules"]).map(|it| {
        [text(&it["outcome"]), path(&it["rule"]["uri"]), who(&it["rule"]), text(&it["detail"])]
    });
    let mut groups = Vec::from_iter(items(&body["groups"]));
    // Each under the one that names it.
    groups.sort_by_cached_key(|it| Vec::from_iter(items(&it["path"]).map(text)));
    let groups = groups.into_iter().map(|it| {
        let way = Vec::from_iter(items(&it["path"]));
        let name = "  ".repeat(way.len().saturating_sub(1))
            + &way.last().map_or(String::new(), |last| text(last));
        [name, text(&it["state"]), text(&it["member"]), path(&it["rule"])]
    });
    let changes = join(items(&body["wouldChange"]).map(|line| format!("- {}", text(line))), "\n");
    sections([
        join([answer(body), facts], "\n"),
        or(table(["OUTCOME", "RECORD", "WHO", "DETAIL"], rows), "No record comes near."),
        note(body["truncated"] == true, "More records match than are shown."),
        table(["GROUP", "STATE", "MEMBER", "RECORD"], groups),
        repo_problems(items(&body["groups"]).chain([repo]).filter_map(|it| it.get("problem"))),
        titled("What would change it:", changes),
    ])
}

fn rule_table<'a>(rules: impl Iterator<Item = &'a Value>) -> String {
    let row = |rule: &Value| {
        let field = |name: &str| text(&rule[name]);
        [
            field("kind"),
            who(rule),
            field("actions"),
            field("state"),
            field("expiresAt"),
            path(&rule["uri"]),
            field("reason"),
        ]
    };
    table(["KIND", "WHO", "ACTIONS", "STATE", "EXPIRES", "RECORD", "REASON"], rules.map(row))
}

fn standing(list: &Value) -> String {
    let closed = note(
        list["closed"].is_string(),
        format!("The hold answers {} to all but its own DID.", text(&list["closed"])),
    );
    join(
        [
            closed,
            note(list["public"] == true, "Anyone may read."),
            note(list["degraded"] == true, "Its repo is behind."),
        ],
        " ",
    )
}

pub fn rules(list: &Value) -> String {
    sections([rule_table(items(&list["rules"])), standing(list)])
}

pub fn members(list: &Value) -> String {
    let rows = items(&list["members"]).map(|it| {
        let why = text(&it["reason"]) + &note(it["degraded"] == true, " (degraded)");
        [
            text(&it["did"]),
            text(&it["handle"]),
            text(&it["actions"]),
            why,
            path(&it["rule"]),
            via(it),
        ]
    });
    sections([
        table(["ACCOUNT", "HANDLE", "ACTIONS", "REASON", "RECORD", "VIA"], rows),
        titled(
            "And any account that these match, unless it is barred:",
            rule_table(items(&list["patterns"])),
        ),
        titled("Barred:", rule_table(items(&list["bars"]))),
        join(
            [
                standing(list),
                note(list["complete"] != true, "The accounts named are not a complete list."),
            ],
            " ",
        ),
    ])
}

pub fn holds(list: &Value) -> String {
    let state = |it: &Value| {
        join(
            [
                text(&it["closed"]),
                note(it["public"] == true, "public"),
                note(it["degraded"] == true, "degraded"),
            ],
            ", ",
        )
    };
    let rows = items(&list["holds"])
        .map(|it| [text(&it["hold"]), text(&it["actions"]), state(it), via(it)]);
    let undecided = items(&list["undecided"]).map(|it| [text(&it["hold"]), text(&it["reason"])]);
    sections([
        or(table(["HOLD", "ACTIONS", "STATE", "VIA"], rows), "No holds."),
        titled("Cannot be told:", table(["HOLD", "REASON"], undecided)),
    ])
}

fn problem_list(list: &Value) -> String {
    sections(items(&list["problems"]).map(|it| {
        format!(
            "{}: {}\n  cause: {}\n  fix:   {}",
            text(&it["kind"]),
            text(&it["rule"]["uri"]),
            text(&it["cause"]),
            text(&it["fix"])
        )
    }))
}

/// Repos that cannot be read or confirmed.
fn repo_problems<'a>(problems: impl Iterator<Item = &'a Value>) -> String {
    sections(problems.map(|it| {
        format!(
            "unreadable: {}{}\n  cause: {}\n  fix:   {}",
            text(&it["repo"]),
            note(it["scope"].is_string(), format!(" ({})", text(&it["scope"]))),
            text(&it["cause"]),
            text(&it["fix"])
        )
    }))
}

pub fn problems(list: &Value) -> String {
    or(sections([repo_problems(items(&list["repos"])), problem_list(list)]), "No problems.")
}

fn shifts(body: &Value) -> String {
    let rows = [("gains", "gains"), ("loses", "losses")].into_iter().flat_map(|(verb, field)| {
        items(&body[field]).map(move |it| {
            let why = format!("{} -> {}", text(&it["before"]), text(&it["after"]));
            [
                or(text(&it["did"]), "anonymous callers"),
                text(&it["handle"]),
                format!("{verb} {}", text(&it["actions"])),
                why,
                via(it),
            ]
        })
    });
    let others = note(body["complete"] != true, " Others may be affected too.");
    let scope = format!("Accounts compared: {}.{others}", text(&body["considered"]));
    sections([
        or(
            table(["ACCOUNT", "HANDLE", "CHANGE", "REASON", "VIA"], rows),
            "None of them gains or loses access.",
        ),
        scope,
    ])
}

pub fn simulation(body: &Value) -> String {
    sections([shifts(body), problem_list(body)])
}

fn rule_change(change: &Value) -> String {
    let moved =
        change["previous"].is_object() && change["previous"]["hold"] != change["rule"]["hold"];
    let summary = |rule: &Value| {
        let hold = note(moved, format!("in {}", or(text(&rule["hold"]), "every hold")));
        let until =
            note(rule["expiresAt"].is_string(), format!("until {}", text(&rule["expiresAt"])));
        join(
            [
                who(rule),
                note(rule["actions"].is_array(), format!("({})", text(&rule["actions"]))),
                hold,
                until,
                note(rule["state"] == "void", "(void)"),
            ],
            " ",
        )
    };
    let (rule, previous) = (&change["rule"], &change["previous"]);
    let through = join(items(&change["through"]).map(text), " > ");
    let through = note(!through.is_empty(), format!("in {through}"));
    let was = note(previous.is_object(), format!("[was {}]", summary(previous)));
    join(
        [text(&change["op"]), text(&rule["kind"]), path(&rule["uri"]), summary(rule), was, through],
        " ",
    )
}

pub fn diff(body: &Value) -> String {
    let moment = |it: &Value| format!("seq {} ({})", text(&it["seq"]), text(&it["time"]));
    sections([
        format!("From {} to {}", moment(&body["from"]), moment(&body["to"])),
        or(join(items(&body["rules"]).map(rule_change), "\n"), "No record changed."),
        note(body["truncated"] == true, "More records changed than are shown."),
        shifts(body),
    ])
}

/// A line for each thing that changed. Ticks and errors give none.
pub fn change(change: &Value) -> String {
    let scope = note(change["scope"].is_string(), format!("({})", text(&change["scope"])));
    let (did, identity) = (join([text(&change["did"]), scope], " "), &change["identity"]);
    let lines = match change["kind"].as_str().unwrap_or_default() {
        "rules" | "expiry" => items(&change["rules"])
            .map(|rule| {
                rule_change(rule)
                    + &note(change["actor"].is_string(), format!(" by {}", text(&change["actor"])))
                    + &String::from_iter(
                        items(&change["delegations"])
                            .map(|link| format!(" > {}", text(&link["to"]))),
                    )
            })
            .chain((change["truncated"] == true).then(|| "and more".into()))
            .collect(),
        "identity" => vec![format!(
            "{did} is {} ({})",
            or(text(&identity["handle"]), "without a handle"),
            text(&identity["handleStatus"])
        )],
        "account" => vec![format!(
            "{did} is {}, says {}",
            or(text(&change["status"]), "active"),
            text(&change["by"])
        )],
        "repo" if change["over"].is_string() => {
            vec![format!("repo {did} is past its limit on {}", text(&change["over"]))]
        }
        "repo" if change["read"] != true => vec![format!("repo {did} is not followed")],
        "repo" => vec![format!(
            "repo {did} is {}",
            if change["behind"] == true { "behind" } else { "read whole" }
        )],
        "gap" if change["by"].is_string() => {
            vec![format!("{} may have missed changes", text(&change["by"]))]
        }
        "gap" => vec!["this node is cut off from its cluster, and may be missing changes".into()],
        "settings" => vec!["muster's settings changed".into()],
        _ => Vec::new(),
    };
    let after = note(change["answer"].is_object(), format!("  => {}", verdict(&change["answer"])));
    join(
        lines.iter().map(|line| {
            format!("{:>6}  {:.19}Z  {line}{after}", text(&change["seq"]), text(&change["time"]))
        }),
        "\n",
    )
}

pub fn history(body: &Value) -> String {
    or(join(items(&body["changes"]).map(change), "\n"), "No changes.")
}

/// A new key's secret alone, so that a script can take it; or else the keys as a table.
pub fn keys(body: &Value) -> String {
    let rows = items(&body["keys"]).chain(body.get("key")).map(|key| {
        ["id", "did", "name", "createdAt", "expiresAt", "revokedAt"].map(|field| text(&key[field]))
    });
    or(
        text(&body["secret"]),
        &or(table(["ID", "ACCOUNT", "NAME", "CREATED", "EXPIRES", "REVOKED"], rows), "No keys."),
    )
}

pub fn tokens(body: &Value) -> String {
    sections(items(&body["tokens"]).map(|it| {
        let field = |name: &str| text(&it[name]);
        let json = |name: &str| {
            note(!it[name].is_null() && it[name] != Value::Array(Vec::new()), printable(&it[name]))
        };
        let shown = fields([
            ("from", format!("{} (signature {})", field("issuer"), field("signature"))),
            ("to", field("audience")),
            ("origin", field("origin")),
            ("subject", or(field("subject"), "any: a powerline")),
            ("command", field("command")),
            ("policy", json("policy")),
            ("args", json("args")),
            ("starts", field("notBefore")),
            (
                "expires",
                or(field("expiresAt"), "never") + &note(it["expired"] == true, " (expired)"),
            ),
        ]);
        format!("{} {}\n{shown}", field("kind"), field("cid"))
    }))
}

pub fn named(did: &Did, handle: Option<&Handle>) -> String {
    handle.map_or(did.to_string(), |handle| format!("{handle} ({did})"))
}

/// Grants or bars, as their repo has them.
pub fn records(list: &Value) -> String {
    let rows = items(&list["records"]).map(|it| {
        let field = |name: &str| text(&it[name]);
        [
            who(it),
            field("handle"),
            field("actions"),
            field("state"),
            field("expiresAt"),
            path(&it["uri"]),
            field("reason"),
        ]
    });
    or(table(["WHO", "HANDLE", "ACTIONS", "STATE", "EXPIRES", "RECORD", "REASON"], rows), "None.")
}

/// One of those, and what was done to it.
pub fn edit(verb: &str, record: &Value) -> String {
    let given = |name: &str, before: &str| {
        note(!record[name].is_null(), format!("{before}{}", text(&record[name])))
    };
    let account = if record["handle"].is_string() {
        format!("{} ({})", text(&record["handle"]), who(record))
    } else {
        who(record)
    };
    let kind =
        if path(&record["uri"]).starts_with(crate::acl::BARRED) { "bar on" } else { "grant to" };
    join(
        [
            format!("{verb}: {kind} {account}"),
            given("actions", "of "),
            given("expiresAt", "until "),
        ],
        " ",
    )
}

/// From the answers for `read`, `write` and `admin`.
pub fn standing_of(name: &str, answers: &Value) -> String {
    let allowed = Vec::from_iter(
        ["read", "write", "admin"]
            .into_iter()
            .zip(items(answers))
            .filter(|(_, answer)| answer["allowed"] == true),
    );
    let (actions, answer) = (
        join(allowed.iter().map(|(action, _)| (*action).into()), ", "),
        allowed.last().map_or(&answers[1], |(_, answer)| answer),
    );
    join(
        [
            format!(
                "{name} is {}{}",
                verdict(answer),
                note(!actions.is_empty(), format!(" ({actions})"))
            ),
            path(&answer["rule"]),
        ],
        ", by ",
    )
}

fn membership(cluster: &Value) -> String {
    let lag = cluster["lagMs"].as_f64().unwrap_or(0.0) / 1e3;
    let parts = [
        format!(
            "{} is {} in {}",
            text(&cluster["node"]),
            match cluster["role"].as_str() {
                Some("leader") => "the leader",
                Some("follower") => "a follower",
                _ => "catching up",
            },
            text(&cluster["prefix"])
        ),
        match &cluster["leader"] {
            Value::Null => "no leader is heard".into(),
            leader => note(cluster["role"] != "leader", format!("{} leads", text(leader))),
        },
        format!("lag {} entries, {lag:.1} s", text(&cluster["lagEntries"])),
        note(cluster["degraded"] == true, "answers are degraded".to_owned()),
        note(cluster["settingsDiffer"] == true, "the leader has other settings".to_owned()),
        note(
            cluster["aheadOfStream"] == true,
            "the stream has lost history that this node has, and its log says what to do"
                .to_owned(),
        ),
    ];
    join(parts, "; ")
}

pub fn status(status: &Value) -> String {
    let (repos, hold) = (&status["repos"], &status["hold"]);
    let size = |name: &str| bytesize::ByteSize(status["bytes"][name].as_u64().unwrap_or(0));
    let states = [
        ("followed", "followed"),
        ("backfilling", "being read"),
        ("failing", "failing"),
        ("stale", "stale"),
        ("overLimit", "over a limit"),
    ];
    let counted = |(field, state): (&str, &str)| {
        note(
            repos[field].as_u64() > Some(0) || field == "followed",
            format!("{} {state}", text(&repos[field])),
        )
    };
    let source = |it: &Value| {
        let state = match (it["live"] == true, it["discovered"] == true) {
            (true, true) if it["ignoresPings"] == true => "live, answers no ping",
            (true, true) => "live",
            (true, false) => "live, still searching",
            (false, _) => "not live",
        };
        let lag = format!("{:.1} s", it["lagMs"].as_f64().unwrap_or(0.0) / 1e3);
        [
            text(&it["url"]),
            text(&it["kind"]),
            state.into(),
            lag,
            text(&it["reconnects"]),
            text(&it["error"]),
        ]
    };
    let state = if status["ready"] == true { "ready" } else { "not ready" };
    let facts = fields([
        (
            "muster",
            format!("{}, {state}, since {}", text(&status["version"]), text(&status["startedAt"])),
        ),
        (
            "hold",
            note(
                hold.is_object(),
                format!(
                    "{} at {}, deciding by {}",
                    text(&hold["did"]),
                    text(&hold["url"]),
                    text(&hold["acl"])
                ),
            ),
        ),
        ("cluster", note(status["cluster"].is_object(), membership(&status["cluster"]))),
        ("repos", join(states.map(counted), ", ")),
        ("in use", format!("{} accounts", text(&status["accounts"]))),
        ("log", format!("{} entries", text(&status["seq"]))),
        (
            "data",
            format!("{}: {}, with {} free", text(&status["data"]), size("database"), size("free")),
        ),
    ]);
    sections([
        facts,
        table(
            ["SOURCE", "KIND", "STATE", "LAG", "RECONNECTS", "LAST ERROR"],
            items(&status["sources"]).map(source),
        ),
        sections(items(&status["sources"]).map(|it| {
            let error = &it["listingError"];
            note(error.is_string(), format!("{}: {}", text(&it["url"]), text(error)))
        })),
        repo_problems(items(&repos["problems"])),
    ])
}
