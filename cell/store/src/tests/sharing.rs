//! One tenant beside another that takes all it can.

use super::*;

async fn upload_part(tenant: &TenantStore, content: &Bytes, encoding: Encoding) -> Result<Upload> {
    let mut upload = tenant.upload(&[DigestFunction::Sha256], u64::MAX, encoding)?;
    for piece in content.chunks(100_000) {
        upload.push(content.slice_ref(piece)).await?;
    }
    Ok(upload)
}

fn open_files_under(folder: &Path) -> usize {
    let files = fs::read_dir("/proc/self/fd").unwrap().flatten().filter_map(|file| fs::read_link(file.path()).ok());
    files.filter(|path| path.starts_with(folder) && path.exists()).count()
}

#[tokio::test]
async fn a_small_write_passes_one_that_evicts_thousands() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let (noisy, quiet) = (handle(&store, &record("spoke-noisy", 2500)), handle(&store, &record("spoke-quiet", 0)));
    // Reported entries are not evicted while the upload is still arriving, so all is left to its write.
    noisy.find(&keys_of(&put_tiny(&noisy, 0..20_000).await), Touch::Lease).await.unwrap();
    let key = Key { kind: Kind::Value, hash: DigestFunction::Sha256.digest(b"key").hash };
    let large = noisy.stage(DigestFunction::Sha256, data(1, 2500 * KIB)).await.unwrap();
    let small = quiet.stage(DigestFunction::Sha256, data(1, KIB)).await.unwrap();
    tokio::try_join!(biased; noisy.put_value(key, large, Origin::default()), quiet.put_value(key, small, Origin::default()))
        .unwrap();

    // A value's sequence is its place in the writer's order.
    let order =
        async |tenant: &TenantStore| tenant.find_one(key, Touch::None).await.unwrap().unwrap().value.unwrap().sequence;
    assert!(order(&quiet).await < order(&noisy).await);
    assert_eq!(store.usage(noisy.name()).evictions, 20_000);
}

#[tokio::test]
async fn unfinished_uploads_leave_a_neighbour_room_and_hold_no_open_file() {
    for hogs in [["spoke-aa"; 3], ["spoke-aa", "spoke-bb", "spoke-cc"]] {
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path());
        store.configure(Some(12 * MIB), [].into_iter());
        let mut unfinished = Vec::new();
        for name in hogs {
            let mut upload =
                upload_part(&handle(&store, &record(name, 0)), &data(1, 4000 * KIB), Encoding::Plain).await.unwrap();
            upload.pause();
            assert_eq!(upload.committed().await.unwrap(), 4000 * KIB as u64);
            unfinished.push(upload);
        }
        assert_eq!(open_files_under(&folder.path().join("tmp")), 0);

        let quiet = handle(&store, &record("spoke-quiet", 0));
        assert!(has(&quiet, &put(&quiet, &data(3, 2048 * KIB)).await, Touch::None).await);
        let refused = handle(&store, &record(hogs[0], 0)).stage(DigestFunction::Sha256, data(5, 2048 * KIB)).await;
        assert!(matches!(refused, Err(Error::Crowded(_))));
        drop(unfinished);
        assert_eq!(store.disk().staged_bytes, 0);
    }
}

#[tokio::test]
async fn transfers_that_get_no_buffer_are_whole_and_can_be_resumed() {
    let folder = tempfile::tempdir().unwrap();
    let store = open_with(folder.path(), 0);
    let tenant = handle(&store, &record("spoke-aa", 0));
    let buffers = &store.shared.spaces.live()[0].shares.buffers;
    let _all = buffers.try_acquire(u64::MAX).unwrap();
    for (seed, encoding) in [(0, Encoding::Plain), (1, Encoding::Plain), (2, Encoding::Zstd), (3, Encoding::Zstd)] {
        let content = data(seed, 3000 * KIB);
        let encode = |part: Bytes| match encoding {
            Encoding::Plain => part,
            Encoding::Zstd => zstd::encode_all(&part[..], 3).unwrap().into(),
        };
        let mut upload = upload_part(&tenant, &encode(content.slice(..1700 * KIB)), encoding).await.unwrap();
        upload.pause();
        assert_eq!(upload.committed().await.unwrap(), 1700 * KIB as u64);
        upload.push(encode(content.slice(1700 * KIB..))).await.unwrap();
        let digest = DigestFunction::Sha256.digest(&content);
        tenant.put_blobs(vec![upload.finish(Some(&digest)).await.unwrap()]).await.unwrap();
        assert!(read(&tenant, Key::blob(digest.hash), 5, encoding).await.unwrap().unwrap() == content[5..]);
    }
    assert_eq!((store.disk().staged_bytes, fs::read_dir(folder.path().join("tmp")).unwrap().count()), (0, 0));
}

#[tokio::test]
async fn stalled_downloads_take_bounded_files_and_leave_a_neighbour_its_own() {
    let folder = tempfile::tempdir().unwrap();
    let store = open_with(folder.path(), 0);
    let (noisy, quiet) = (handle(&store, &record("spoke-noisy", 0)), handle(&store, &record("spoke-quiet", 0)));
    let content = data(1, 2000 * KIB);
    let key = Key::blob(put(&noisy, &content).await.hash);
    put(&quiet, &content).await;
    let found = noisy.find_one(key, Touch::Use).await.unwrap().unwrap();
    let download = async || noisy.read(&found, 0..found.size, Encoding::Plain).await.unwrap().unwrap();

    let space = store.shared.spaces.numbered(noisy.space_number()).unwrap();
    let mut stalled = Vec::new();
    for _ in 0..space.shares.open_files.max_held() {
        stalled.push(download().await);
    }
    let mut one_more = Box::pin(download());
    tokio::select! {
        biased;
        _ = &mut one_more => panic!("a download went past its tenant's share"),
        bytes = read(&quiet, key, 0, Encoding::Plain) => assert!(bytes.unwrap().unwrap() == content),
    }
    stalled.pop();
    assert!(one_more.await.next().await.unwrap().is_some());
}

#[tokio::test]
async fn what_one_tenant_has_read_is_not_in_memory_for_another() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let (first, second) = (handle(&store, &record("spoke-aa", 0)), handle(&store, &record("spoke-bb", 0)));
    let hash = put(&first, &data(1, KIB)).await.hash;
    read(&first, Key::blob(hash), 0, Encoding::Plain).await.unwrap();
    put(&second, &data(1, KIB)).await;
    let is_cached =
        |tenant: &TenantStore| store.shared.memory.whole(tenant.space_number(), hash, Encoding::Plain).is_some();
    assert!(is_cached(&first) && !is_cached(&second));
}
