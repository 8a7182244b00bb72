//! The options of the HTTP client.

use crate::{failure::Failure, receive::seconds};
use bcast_receiver::Http;
use std::{path::PathBuf, time::Duration};

const MAX_CA_FILE: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct HttpOptions {
    /// Also trust the certificate authorities in this PEM or DER file; repeatable
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    ca_cert: Vec<PathBuf>,
    /// The longest that a server may stay silent [default: 6]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, help_heading = "Network")]
    timeout: Option<Duration>,
}

impl HttpOptions {
    pub fn client(&self) -> Result<Http, Failure> {
        let mut options = bcast_receiver::HttpOptions::default();
        options.timeout = self.timeout.unwrap_or(options.timeout);
        for path in &self.ca_cert {
            options
                .ca_certificates
                .push(bcast_files::read(path, MAX_CA_FILE).map_err(|error| Failure::file(path, &error))?);
        }
        Ok(Http::new(options).map_err(|error| error.at("--ca-cert"))?)
    }
}
