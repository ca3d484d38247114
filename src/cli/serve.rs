//! `muster serve` and `muster record`.

use super::{
    Result,
    args::{RecordArgs, ServeArgs},
    say, usage,
};
use crate::{
    api::operator::OperatorToken,
    node::Node,
    secrets::read_secret,
    server::{self, OperatorListener, ServerConfig},
};

impl ServeArgs {
    pub fn config(&self) -> Result<ServerConfig> {
        Ok(ServerConfig {
            data: self.data.clone(),
            listen: self.listen,
            cluster: self.clustering.config()?,
            token: self.token.for_listener(Some(self.listen))?,
            metrics_token: self.metrics_token()?,
            setup: self.sources.setup(),
            options: self.tuning.options(),
            dns_server: self.sources.resolvers.dns_server,
            hold: self.hosting.config(),
            registry: self.registry.config(),
            spaces: self.spaces.config(),
            sign_in: self.hosting.credentials.sign_in_options(),
        })
    }

    pub fn metrics_token(&self) -> Result<Option<OperatorToken>> {
        let file = self.metrics_token_file.as_deref();
        let Some(text) = read_secret(self.metrics_token.as_deref(), file)? else { return Ok(None) };
        if self.token.read()?.is_none_or(|api_token| api_token == text) {
            return Err(usage(
                "--metrics-token limits nothing, unless there is a different --api-token",
            ));
        }
        text.parse().map(Some).map_err(|problem| usage(format!("--metrics-token {problem}")))
    }
}

pub async fn serve(args: ServeArgs) -> Result {
    Ok(server::serve(args.config()?).await?)
}

/// Runs a node that saves its frames and look-ups to a file, until Ctrl-C or `--duration`.
pub async fn record(args: RecordArgs) -> Result {
    let setup = Node::require_source(args.sources.setup())?;
    let listener =
        OperatorListener::bind(args.listen, args.token.for_listener(args.listen)?).await?;

    // The folder starts empty, so that the recording holds every read that its replay will need.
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
        for did in &args.subject {
            pipeline.directory.look_up(did);
        }
    }

    tracing::info!("recording to {:?}; Ctrl-C stops", args.file);
    let elapsed = async {
        match args.duration {
            Some(duration) => tokio::time::sleep(duration).await,
            None => std::future::pending().await,
        }
    };
    listener.run(node, elapsed).await?;
    say(format!("Saved {:?}. Play it with `muster replay`.", args.file))
}
