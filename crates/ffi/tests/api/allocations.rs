use crate::device::*;
use bcast_media::boxes::{emit, emit_full};
use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn allocations_in(work: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    work();
    ALLOCATIONS.get() - before
}

/// A fragment of track 1 under its default key, whose samples have two subsamples and 100 bytes.
fn fragment(count: u32, iv_size: usize) -> Vec<u8> {
    let moof = |data_offset: u32| {
        let mut out = Vec::new();
        emit(&mut out, b"moof", |out| {
            emit(out, b"traf", |out| {
                emit_full(out, b"tfhd", 0, 0x2_0010, |out| out.extend([1u32, 100].map(u32::to_be_bytes).concat()));
                emit_full(out, b"trun", 0, 1, |out| out.extend([count, data_offset].map(u32::to_be_bytes).concat()));
                let entry = [&vec![7; iv_size][..], &[0, 2, 0, 2, 0, 0, 0, 48, 0, 2, 0, 0, 0, 48]].concat();
                emit_full(out, b"senc", 0, 2, |out| {
                    out.extend([count.to_be_bytes().to_vec(), entry.repeat(count as usize)].concat())
                });
            })
        });
        out
    };
    let mut out = moof(moof(0).len() as u32 + 8);
    emit(&mut out, b"mdat", |out| out.resize(out.len() + 100 * count as usize, 0));
    out
}

#[test]
fn a_fragment_of_a_hundred_times_the_samples_allocates_no_more() {
    use Encryption::*;
    for encryption in [Cenc, Cbc1, Cens, Cbcs] {
        let device =
            Device::new(service(|options| (options.encryption, options.rotation) = (encryption, Option::None))).tuned();
        device.assert_plays(1);
        let init = &device.service.files["video-init.mp4"];
        let iv_size = init[init.windows(4).position(|kind| kind == b"tenc").unwrap() + 11].into();
        let [few, many] = [300, 30_000].map(|count| {
            let mut fragment = fragment(count, iv_size);
            let allocations = allocations_in(|| assert!(device.decrypt(&mut fragment).is_ok()));
            assert_ne!(fragment[fragment.len() - 48..], [0; 48]);
            allocations
        });
        assert!(few == many && (1..30).contains(&few), "{few} and {many} allocations");
    }
}

#[test]
fn single_samples_allocate_nothing_once_the_key_is_scheduled() {
    let device = Device::new(service(|_| {})).subscribed();
    let (kid, runs, mut data) =
        (device.service.teks[0].kid.0, [bcast_subsample { clear_bytes: 4, protected_bytes: 96 }], [0; 100]);
    let sample = sized!(bcast_sample {
        scheme: BCAST_SCHEME_CENC,
        key_name: kid.as_ptr(),
        key_name_length: 16,
        iv: kid.as_ptr(),
        iv_length: 8,
        subsamples: runs.as_ptr(),
        subsample_count: 1,
    });
    let mut decrypt = || {
        let status = unsafe {
            bcast_stream_decrypt_sample(
                device.stream,
                device.now,
                &sample,
                data.as_mut_ptr(),
                100,
                std::ptr::null_mut(),
            )
        };
        assert_eq!(status, BCAST_OK);
    };
    decrypt();
    assert_eq!(allocations_in(|| (0..1000).for_each(|_| decrypt())), 0);
}
