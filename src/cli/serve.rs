//! `muster serve` and `muster record`.

use super::{
    Result,
    args::{Record, Serve},
    say,
};
use crate::{
    node::Node,
    server::{self, Front, ServerConfig},
};

impl Serve {
    pub fn config(&self) -> Result<ServerConfig> {
        Ok(ServerConfig {
            data: self.data.clone(),
            listen: self.listen,
            cluster: self.clustering.config()?,
            token: self.token.for_listener(Some(self.listen))?,
            setup: self.sources.setup(),
            options: self.tuning.options(),
            dns_server: self.sources.resolvers.dns_server,
            hold: self.hosting.config(),
            spaces: self.syncing.config(),
            sign_in: self.hosting.credentials.sign_in_options(),
        })
    }
}

pub async fn serve(args: Serve) -> Result {
    Ok(server::serve(args.config()?).await?)
}

pub async fn record(args: Record) -> Result {
    let setup = Node::require_source(args.sources.setup())?;
    let front = Front::bind(args.listen, args.token.for_listener(args.listen)?).await?;
    // From an empty folder, so that the recording holds every read that its replay will need.
    let data = tempfile::tempdir()?;
    let node = Node::live(
        data.path(),
        setup,
        args.tuning.options(),
        args.sources.resolvers.dns_server,
        Some(&args.file),
    )
    .await?;
    if let Some(pipeline) = node.pipeline() {
        args.subject.iter().for_each(|did| pipeline.directory.look_up(did));
    }
    tracing::info!("recording to {:?}; Ctrl-C stops", args.file);
    let elapsed = async {
        match args.duration {
            Some(duration) => tokio::time::sleep(duration).await,
            None => std::future::pending().await,
        }
    };
    front.run(node, elapsed).await?;
    say(format!("Saved {:?}. Play it with `muster replay`.", args.file))
}
