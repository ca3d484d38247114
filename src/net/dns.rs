//! DNS, for handles and for every connection.

use std::{net::SocketAddr, time::Duration};

use hickory_resolver::{
    TokioResolver,
    config::{NameServerConfig, ResolverConfig},
    net::{NetError, runtime::TokioRuntimeProvider},
    proto::rr::RData,
};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use super::{HttpError, guard};

/// A DNS resolver with no cache, which can refuse names that lead to private addresses.
#[derive(Clone)]
pub struct DnsResolver {
    resolver: TokioResolver,
    public_only: bool,
}

fn to_http_error(error: &NetError) -> HttpError {
    if error.is_no_records_found() {
        HttpError::NoSuchHost
    } else {
        HttpError::Transport(format!("DNS: {error}"))
    }
}

impl DnsResolver {
    /// Asks `server`, or else the servers that the system names.
    pub fn new(server: Option<SocketAddr>) -> Result<Self, HttpError> {
        let builder_for = |servers| {
            let config = ResolverConfig::from_name_servers(servers);
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        let mut builder = match server {
            Some(address) => {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                for connection in &mut server.connections {
                    connection.port = address.port();
                }
                builder_for(vec![server])
            }
            None => TokioResolver::builder_tokio().unwrap_or_else(|error| {
                tracing::warn!("no DNS server is configured ({error}); give one with --dns-server");
                builder_for(Vec::new())
            }),
        };

        // Nothing is cached, since a re-check exists to see what has changed.
        builder.options_mut().cache_size = 0;
        builder.options_mut().timeout = Duration::from_secs(2);
        Ok(Self {
            resolver: builder.build().map_err(|error| to_http_error(&error))?,
            public_only: false,
        })
    }

    /// A resolver that refuses names that lead to a private address. Connections use the very
    /// addresses that were checked, so a second answer cannot differ.
    pub fn public_only(&self) -> Self {
        Self { public_only: true, ..self.clone() }
    }

    /// Each TXT record of `name`, with its strings joined.
    pub async fn txt(&self, name: &str) -> Result<Vec<String>, HttpError> {
        // The final dot keeps search domains from being tried.
        let found = self
            .resolver
            .txt_lookup(format!("{name}."))
            .await
            .map_err(|error| to_http_error(&error))?;
        let text = |data: &RData| match data {
            RData::TXT(txt) => String::from_utf8(txt.txt_data.concat()).ok(),
            _ => None,
        };
        Ok(found.answers().iter().filter_map(|record| text(&record.data)).collect())
    }
}

impl Resolve for DnsResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let Self { resolver, public_only } = self.clone();
        Box::pin(async move {
            let name = name.as_str();
            let query_name =
                if public_only { format!("{}.", name.trim_end_matches('.')) } else { name.into() };
            let found =
                resolver.lookup_ip(query_name).await.map_err(|error| to_http_error(&error))?;

            let mut addresses: Vec<_> = found.iter().map(|ip| SocketAddr::new(ip, 0)).collect();
            if public_only && !addresses.iter().all(|address| guard::is_public(address.ip())) {
                return Err(HttpError::Refused(name.into()).into());
            }

            addresses.sort_by_key(SocketAddr::is_ipv6);
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}
