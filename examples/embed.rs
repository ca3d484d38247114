use muster::{Action, Config, Did, HoldId, Muster};

/// `cargo run --example embed -- DATA HOLD SUBJECT [PDS PLC]`
#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [data, hold, subject, local @ ..] = args.as_slice() else {
        return Err("give a data folder, a hold and a subject's DID".into());
    };
    let (hold, subject): (HoldId, Did) = (hold.parse()?, subject.parse()?);

    let mut config = Config::new(data);
    config.track.push(hold.repo().clone());
    if let [pds, plc] = local {
        config.pds.push(pds.parse()?);
        config.handle_resolver = Some(pds.parse()?);
        config.plc = Some(plc.parse()?);
    }
    let muster = Muster::start(config).await?;
    muster.ready().await?;

    // On each upload. An error is a denial.
    let answer = muster.check(&hold, Some(&subject), Action::Write).await?;
    println!("allowed: {} ({})", answer.allowed, answer.reason);
    Ok(muster.stop().await?)
}
