//! `bucketgate serve`

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::signer::key_from_environment;
use super::{Outcome, say};
use crate::config::{Config, ConfigError, DEFAULT_LISTEN, read_text, url_of};
use crate::model::identity::KeyPair;
use crate::ops::Service;
use crate::private_file::write_private;
use crate::record::log;
use crate::server::{Reload, Server};

#[derive(clap::Args)]
pub struct Arguments {
    /// The directory whose subdirectories are the buckets
    #[arg(required_unless_present = "config")]
    dir: Option<PathBuf>,
    /// Take everything from this file instead
    #[arg(long, value_name = "FILE", conflicts_with_all = ["dir", "listen", "admin_listen", "state", "read_only"])]
    config: Option<PathBuf>,
    /// Where to serve S3 [default: 127.0.0.1:9000]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", value_parser = address)]
    admin_listen: Option<SocketAddr>,
    /// Where to keep keys and bucket settings [default: DIR/.bucketgate]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Refuse every change
    #[arg(long)]
    read_only: bool,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    crate::config::Address::try_from(text.to_owned()).map(|address| address.0)
}

pub fn run(arguments: Arguments) -> Outcome {
    let (server, reload) = match (&arguments.config, &arguments.dir) {
        (Some(path), _) => {
            let path = path.clone();
            let server = bind(Config::load(&path)?)?;
            (server, Box::new(move || Config::load(&path).map_err(|error| error.to_string())) as Reload)
        }
        (None, dir) => for_directory(dir.as_deref().unwrap_or(Path::new(".")), &arguments)?,
    };
    log::start()?;
    let served = server.run(reload);
    log::flush();
    Ok(served?)
}

fn bind(config: Config) -> Outcome<Server> {
    Ok(Server::bind(Service::open(config, None)?)?)
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    #[serde(flatten)]
    key: KeyPair,
}

fn for_directory(dir: &Path, arguments: &Arguments) -> Outcome<(Server, Reload)> {
    let root = std::path::absolute(dir)?;
    let state = std::path::absolute(arguments.state.clone().unwrap_or_else(|| root.join(".bucketgate")))?;
    let key_path = state.join("credentials.json");
    let (key, generated) = match key_from_environment()? {
        Some(key) => (key, false),
        None if key_path.exists() => (read_key(&key_path)?, false),
        None => (KeyPair::generate("AKIA")?, true),
    };
    let config = Config {
        listen: arguments.listen.unwrap_or(DEFAULT_LISTEN),
        admin_listen: arguments.admin_listen,
        ..Config::for_directory(root.clone(), state, key.clone(), arguments.read_only)
    };
    config.check_out_of_reach(&[])?;
    let server = bind(config.clone())?;
    // Kept only now that the start is certain, since it is shown only once.
    if generated {
        let text = serde_json::to_vec_pretty(&KeyFile { version: 1, key: key.clone() })?;
        write_private(&key_path, &text).map_err(|error| {
            format!(
                "cannot keep a key in {}: {error}; give --state a directory that can be written",
                key_path.display()
            )
        })?;
        say(format_args!("Made a key, and kept it in {}. It will not be shown again.", key_path.display()))?;
    }
    let url = url_of(server.address()?);
    let secret = if generated { key.secret_key.expose() } else { "..." };
    say(format_args!("Serving {} at {url}. Try:\n", root.display()))?;
    say(format_args!(
        "  AWS_ACCESS_KEY_ID={} AWS_SECRET_ACCESS_KEY={secret} aws --endpoint-url {url} s3 ls\n",
        key.access_key
    ))?;
    Ok((server, Box::new(move || Ok(config.clone()))))
}

fn read_key(path: &Path) -> Result<KeyPair, ConfigError> {
    match serde_json::from_str(&read_text(path)?) {
        Ok(KeyFile { version: 1, key }) => Ok(key),
        Ok(_) => Err(ConfigError::in_file(path, "this file is from a later release of bucketgate")),
        Err(error) => Err(ConfigError::at_line(
            path,
            error.line(),
            "this is not a key file; remove it to get a new key",
        )),
    }
}
