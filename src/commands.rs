//! The commands, in the order in which help lists them.

mod audit;
mod backup;
mod bazelrc;
mod bench;
mod cell;
mod cert;
mod check;
mod claim;
mod classify;
mod client_config;
mod credential_helper;
mod dev;
mod doctor;
mod drain;
mod fetch;
mod fsck;
mod generate;
mod go_cache;
mod init;
mod invalidate;
mod key;
mod ls;
mod plan;
mod restore;
mod rotate;
mod router;
mod serve;
mod status;
mod tenant;
mod topology;
mod transfer;

macro_rules! commands {
    ($($(#[$attribute:meta])* $variant:ident => $module:ident,)*) => {
        #[derive(clap::Subcommand)]
        pub enum Command {
            $($(#[$attribute])* $variant($module::Args),)*
        }

        pub async fn run(command: Command) -> anyhow::Result<()> {
            match command {
                $(Command::$variant(args) => Box::pin($module::run(args)).await,)*
            }
        }
    };
}

commands! {
    /// Run the cache on one host: topology, a router and a cell in one process
    Serve => serve,
    /// Run topology, a router and two cells on this machine, and print lines for .bazelrc
    Dev => dev,
    /// Make a cluster folder: config.toml, a CA, secrets and identities
    Init => init,
    /// Issue, list or revoke the certificates of cells, routers and admins
    Cert => cert,
    /// Validate a config.toml
    Check => check,
    /// Say what a config.toml would change, without applying it
    Plan => plan,
    /// Serve config.toml to routers and cells
    Topology => topology,
    /// Serve clients, and relay their calls to cells
    Router => router,
    /// Store tenants' data
    Cell => cell,
    /// Create, list or revoke keys
    Key => key,
    /// Add, change, list, move, retire or purge tenants
    Tenant => tenant,
    /// Move every tenant off a cell, warm
    Drain => drain,
    /// Show cells, tenants and the state of config.toml
    Status => status,
    /// Filter or follow the audit logs of all cells and routers
    Audit => audit,
    /// List action results, assets or blobs on all cells
    Ls => ls,
    /// Remove action results or assets from all cells
    Invalidate => invalidate,
    /// Copy or hand over results or assets to another tenant
    Transfer => transfer,
    /// Say which cell owns an instance name, a login or an id
    Classify => classify,
    /// Create, look up or destroy claims on names
    Claim => claim,
    /// Replace the master secret, with no restart and no failed call
    Rotate => rotate,
    /// Write the database, the secrets and the CA to one file
    Backup => backup,
    /// Bring a backup back, also into another kind of database
    Restore => restore,
    /// Verify a cell's data folder
    Fsck => fsck,
    /// Print a tenant's lines for .bazelrc
    Bazelrc => bazelrc,
    /// Print a tenant's settings for another build tool, such as Turborepo, Nx, Go, Please or Pants
    ClientConfig => client_config,
    /// Check a client's set-up from the outside, and name the fix
    Doctor => doctor,
    /// Act as Bazel's credential helper: --credential_helper=HOST=/path/to/cellgate
    #[command(visible_alias = "credential-helper")]
    Get => credential_helper,
    /// Act as Go's build cache: GOCACHEPROG="cellgate go-cache"
    GoCache => go_cache,
    /// Download a file, an archive or a git revision through the cache
    Fetch => fetch,
    /// Put load on any REAPI cache, and report rate and latency
    Bench => bench,
    /// Write shell completions or manual pages
    Generate => generate,
}
