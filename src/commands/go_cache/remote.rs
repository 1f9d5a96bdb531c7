//! Go's entries in the tenant's cache: each is an action result with one output file.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use cellgate_client::{Client, Error, WriteError};
use cellgate_model::Timestamp;
use cellgate_proto::{
    Digest, DigestFunction, MIB,
    google::protobuf,
    reapi::{ActionResult, ExecutedActionMetadata, OutputFile},
};
use futures_util::stream;
use tokio::{sync::Semaphore, task::block_in_place};
use tonic::{Code, Status};

use super::{
    folder::{Draft, Entry, Folder, Id},
    session::{Login, Sessions},
};

/// Keeps Go's keys apart from those of other tools, and names the version of this layout.
const KEY_PREFIX: &[u8] = b"go action 1\0";
const OUTPUT_PATH: &str = "output";
const PARALLEL_DOWNLOADS: usize = 64;
const PARALLEL_UPLOADS: usize = 32;
/// Sending this much costs less than first asking whether it is needed.
const SMALL_BYTES: u64 = MIB / 4;
const PIECE_BYTES: u64 = MIB / 4;

/// The cache behind the local folder.
pub struct Remote {
    sessions: Sessions,
    downloads: Semaphore,
    uploads: Semaphore,
    skipped_uploads: AtomicU64,
}

fn action_digest(action: Id) -> Digest {
    DigestFunction::Sha256.digest(&[KEY_PREFIX, &action.0].concat())
}

fn result_of(entry: &Entry) -> ActionResult {
    let digest = Some(entry.digest().to_reapi());
    let millis = entry.made_at.millis();
    let made_at = protobuf::Timestamp { seconds: (millis / 1000) as i64, nanos: (millis % 1000 * 1_000_000) as i32 };
    let metadata = ExecutedActionMetadata { worker_completed_timestamp: Some(made_at), ..Default::default() };
    ActionResult {
        output_files: vec![OutputFile { path: OUTPUT_PATH.into(), digest, ..Default::default() }],
        execution_metadata: Some(metadata),
        ..Default::default()
    }
}

/// Also gives the content that the result holds, if any. A result of another shape is none of Go's.
fn entry_of(mut result: ActionResult) -> Option<(Entry, Vec<u8>)> {
    let file = result.output_files.pop()?;
    let digest = Digest::from_reapi(DigestFunction::Sha256, file.digest.as_ref()).ok()?;
    let made_at = result.execution_metadata?.worker_completed_timestamp?;
    let millis = made_at.seconds.checked_mul(1000)?.checked_add((made_at.nanos / 1_000_000).into())?;
    // Go fails on a time that it cannot parse, such as one after the year 9999.
    let made_at = Timestamp::from_millis(millis.try_into().ok()?).min(Timestamp::now());
    Some((Entry { output: Id(digest.hash.bytes), size: digest.size, made_at }, file.contents))
}

impl Remote {
    pub fn new(login: Login) -> Self {
        Self {
            sessions: Sessions::new(login),
            downloads: Semaphore::new(PARALLEL_DOWNLOADS),
            uploads: Semaphore::new(PARALLEL_UPLOADS),
            skipped_uploads: 0.into(),
        }
    }

    /// Brings an action's entry into the folder. Any failure is a miss.
    pub async fn download(&self, action: Id, folder: &Folder) -> Option<Entry> {
        let _turn = self.downloads.acquire().await;
        let session = self.sessions.current().await?;
        match fetch(&session.client, action, folder).await {
            Ok(fetched) => {
                let (entry, output) = fetched?;
                block_in_place(|| folder.keep(action, &entry, output)).ok().map(|()| entry)
            }
            Err(error) => {
                if error.code() != Code::NotFound {
                    self.sessions.note_failure(&error).await;
                }
                None
            }
        }
    }

    pub async fn upload(&self, action: Id, entry: &Entry, output: &Path) {
        let _turn = self.uploads.acquire().await;
        match self.sessions.current().await {
            Some(session) if !session.may_write => return,
            Some(session) => match store(&session.client, action, entry, output).await {
                Ok(()) => return,
                Err(error) => self.sessions.note_failure(&error).await,
            },
            None => {}
        }
        self.skipped_uploads.fetch_add(1, Relaxed);
    }

    pub fn report_skipped(&self) {
        if let count @ 1.. = self.skipped_uploads.load(Relaxed) {
            tracing::warn!("cellgate: outputs that were not uploaded: {count}");
        }
    }
}

async fn fetch(client: &Client, action: Id, folder: &Folder) -> Result<Option<(Entry, Draft)>, Error> {
    let result = client.action_result_inlining(action_digest(action), &[OUTPUT_PATH]).await?;
    let Some((entry, inlined)) = result.and_then(entry_of) else { return Ok(None) };
    let mut output = folder.draft();
    if DigestFunction::Sha256.digest(&inlined) == entry.digest() {
        block_in_place(|| output.write(&inlined));
    } else {
        let mut reader = client.read(entry.digest()).await?;
        while let Some(piece) = reader.next().await? {
            block_in_place(|| output.write(&piece));
        }
    }
    Ok(Some((entry, output)))
}

fn unreadable(error: io::Error) -> Error {
    Status::data_loss(format!("cannot read an output from the local folder: {error}")).into()
}

fn read_piece(file: &File) -> io::Result<Bytes> {
    let mut piece = Vec::new();
    block_in_place(|| file.take(PIECE_BYTES).read_to_end(&mut piece))?;
    Ok(piece.into())
}

async fn store(client: &Client, action: Id, entry: &Entry, output: &Path) -> Result<(), Error> {
    let digest = entry.digest();
    let is_needed = match digest.size {
        0 => false,
        1..=SMALL_BYTES => true,
        _ => !client.find_missing(DigestFunction::Sha256, &[digest]).await?.is_empty(),
    };
    if is_needed {
        let file = File::open(output).map_err(unreadable)?;
        let pieces = std::iter::repeat_with(|| read_piece(&file));
        let pieces = pieces.take_while(|piece| !piece.as_ref().is_ok_and(Bytes::is_empty));
        client.write(digest, stream::iter(pieces)).await.map_err(|error| match error {
            WriteError::Source(error) => unreadable(error),
            WriteError::Call(error) => error,
        })?;
    }
    client.put_action_result(action_digest(action), result_of(entry)).await
}
