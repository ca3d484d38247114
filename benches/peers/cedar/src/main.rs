//! Reads holds and questions as JSON, and prints Cedar's answers and its time for each.
//!
//! As Cedar's docs advise, members are a group and not a policy each, and a request meets only its
//! own hold's policies. Entities and requests are built before the clock starts.

use std::{
    collections::{HashMap, HashSet},
    error::Error,
    time::{Duration, Instant},
};

use cedar_policy::{
    Authorizer, Context, Decision, Entities, Entity, PolicySet, Request, RestrictedExpression,
};

/// Whom each hold names; and each question's hold, DID and handle.
type Input = (Vec<Vec<String>>, Vec<(usize, String, String)>);

fn main() -> Result<(), Box<dyn Error>> {
    let (holds, questions): Input = serde_json::from_reader(std::io::stdin().lock())?;
    let mut policies: Vec<PolicySet> = Vec::new();
    for (hold, named) in holds.iter().enumerate() {
        let scope = format!(r#"action == Action::"write", resource == Hold::"{hold}""#);
        let text = if named[0].starts_with("did:") {
            format!(r#"permit(principal in Crew::"{hold}", {scope});"#)
        } else {
            let permit = |glob| {
                format!(r#"permit(principal, {scope}) when {{ principal.handle like "{glob}" }};"#)
            };
            named.iter().map(permit).collect()
        };
        policies.push(text.parse()?);
    }

    let mut asked = Vec::new();
    for (hold, did, handle) in questions {
        let crew = holds[hold].contains(&did).then(|| format!(r#"Crew::"{hold}""#).parse());
        let account = Entity::new(
            format!(r#"Account::"{did}""#).parse()?,
            HashMap::from([("handle".into(), RestrictedExpression::new_string(handle))]),
            HashSet::from_iter(crew.transpose()?),
        )?;
        let action = r#"Action::"write""#;
        let resource = format!(r#"Hold::"{hold}""#);
        let request = Request::new(
            account.uid(),
            action.parse()?,
            resource.parse()?,
            Context::empty(),
            None,
        )?;
        asked.push((request, &policies[hold], Entities::from_entities([account], None)?));
    }

    let authorizer = Authorizer::new();
    let start = Instant::now();
    let mut answers = Vec::new();
    let mut best = Duration::MAX;
    while start.elapsed() < Duration::from_millis(500) {
        let began = Instant::now();
        answers = Vec::from_iter(asked.iter().map(|(request, policies, entities)| {
            authorizer.is_authorized(request, policies, entities).decision() == Decision::Allow
        }));
        best = best.min(began.elapsed());
    }

    let nanos = best.as_nanos() as f64 / asked.len() as f64;
    println!("{}", serde_json::json!({ "answers": answers, "nanos": nanos }));
    Ok(())
}
