//! `cellgate init`

use cellgate_config::template;
use cellgate_model::Timestamp;

use crate::cluster::Folder;

/// The arguments of `cellgate init`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    folder: Folder,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let folder = args.folder.get();
    cellgate_topology::init(&folder, &args.folder.config(), &template::for_init(Timestamp::now()))?;
    let (dir, config) = (folder.0.display(), args.folder.config());
    eprintln!(
        "Made the cluster folder {dir}. Edit {}, then run:\n\n  cellgate cert issue --dir {dir} cell-1\n  cellgate topology --dir {dir}\n  \
         cellgate cell --dir {dir} --id 1\n  cellgate router --dir {dir} --listen 0.0.0.0:8980\n  \
         cellgate key create --dir {dir} --tenant {} --account ci",
        config.display(),
        template::FIRST_TENANT
    );
    Ok(())
}
