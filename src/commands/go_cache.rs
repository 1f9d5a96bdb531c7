//! `cellgate go-cache`: Go's build cache program.
//!
//! Go reads its outputs from files, so every entry passes through a local `folder`, with the `remote` cache behind it.
//! Nothing that goes wrong with the remote cache reaches Go: it only sees a miss.

mod folder;
mod remote;
mod session;
mod trim;
mod wire;

use std::{io::BufRead, path::PathBuf, sync::Arc};

use anyhow::Context;
use tokio::{
    runtime::Handle,
    task::{JoinSet, block_in_place, spawn_blocking},
};

use self::{
    folder::{Entry, Folder, Id},
    remote::Remote,
    session::Login,
    wire::{Command, Request, Response},
};
use crate::{output, values};

/// The arguments of `cellgate go-cache`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    login: Login,
    /// Where outputs are kept on this machine [default: cellgate/go in the user's cache folder]
    #[arg(long, value_name = "DIR")]
    go_cache_dir: Option<PathBuf>,
    /// Beyond this, the outputs that were used longest ago leave that folder
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = values::size)]
    go_cache_size: u64,
}

fn default_dir() -> anyhow::Result<PathBuf> {
    let from_variable = std::env::var_os("XDG_CACHE_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
    let caches = from_variable.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    Ok(caches.context("this user has no home folder: set CELLGATE_GO_CACHE_DIR")?.join("cellgate/go"))
}

/// One run of `go`.
struct Build {
    folder: Arc<Folder>,
    remote: Arc<Remote>,
    runtime: Handle,
    /// Downloads and uploads.
    transfers: JoinSet<()>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let dir = args.go_cache_dir.map_or_else(default_dir, Ok)?;
    let cannot_use = || format!("cannot use {}: name another folder in CELLGATE_GO_CACHE_DIR", dir.display());
    let folder = Arc::new(Folder::open(&dir).with_context(cannot_use)?);
    let remote = Arc::new(Remote::new(args.login));
    let mut build = Build { folder, remote, runtime: Handle::current(), transfers: JoinSet::new() };
    send(&Response::greeting())?;
    let (closing, Build { folder, remote, transfers, .. }) =
        spawn_blocking(move || (build.serve(std::io::stdin().lock()), build)).await?;

    // Without a request to close, Go was interrupted, and nobody wants to wait.
    if matches!(closing, Ok(Some(_))) {
        transfers.join_all().await;
        remote.report_skipped();
    }
    if let Err(error) = block_in_place(|| folder.close(args.go_cache_size)) {
        tracing::warn!("cellgate: cannot trim {}: {error}", dir.display());
    }
    closing?.map_or(Ok(()), |id| send(&Response::to(id)))
}

fn send(response: &Response) -> anyhow::Result<()> {
    output::line(serde_json::to_string(response)?)
}

impl Build {
    /// Blocks until the input ends, or asks to close. Gives that request's id.
    fn serve(&mut self, mut input: impl BufRead) -> anyhow::Result<Option<i64>> {
        while let Some(request) = Request::read(&mut input)? {
            match request.command {
                Command::Get => self.get(request.id, request.action()?)?,
                Command::Put => self.put(&request, &mut input)?,
                Command::Close => return Ok(Some(request.id)),
                Command::Unknown => send(&Response::failure(request.id, "this command is not supported"))?,
            }
            while self.transfers.try_join_next().is_some() {}
        }
        Ok(None)
    }

    fn get(&mut self, id: i64, action: Id) -> anyhow::Result<()> {
        let respond = move |folder: &Folder, entry: Option<Entry>| match entry {
            Some(entry) => send(&Response::hit(id, &entry, folder.output_path(entry.output))),
            None => send(&Response::miss(id)),
        };
        if let Some(entry) = self.folder.find(action) {
            return respond(&self.folder, Some(entry));
        }
        let (folder, remote) = (self.folder.clone(), self.remote.clone());
        let download = async move {
            let entry = remote.download(action, &folder).await;
            // If Go has gone, its input ends too.
            let _ = respond(&folder, entry);
        };
        self.transfers.spawn_on(download, &self.runtime);
        Ok(())
    }

    /// Answers once the output is on disk, so that no build waits for an upload before its end.
    fn put(&mut self, request: &Request, input: &mut impl BufRead) -> anyhow::Result<()> {
        let (action, output) = (request.action()?, request.output()?);
        let entry = Entry::new(output, request.body_size);
        let mut draft = self.folder.draft();
        // The body is read to its end even if the disk is full, since the next request follows it.
        let content = request.read_body(input, |piece| draft.write(piece))?;
        if let Err(error) = self.folder.keep(action, &entry, draft) {
            return send(&Response::failure(request.id, &format!("cellgate cannot keep the output: {error}")));
        }
        let path = self.folder.output_path(output);
        send(&Response::hit(request.id, &entry, path.clone()))?;
        // Go names an output by its SHA-256, and only such a one can be found again by its digest.
        if content == entry.digest() {
            let remote = self.remote.clone();
            self.transfers.spawn_on(async move { remote.upload(action, &entry, &path).await }, &self.runtime);
        }
        Ok(())
    }
}
