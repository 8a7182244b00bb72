//! What a target without an operating system must supply: see `include/bcast_platform.h`.

use core::alloc::{GlobalAlloc, Layout};

unsafe extern "C" {
    safe fn bcast_platform_alloc(size: usize, alignment: usize) -> *mut u8;
    fn bcast_platform_free(memory: *mut u8, size: usize);
    safe fn bcast_platform_panic() -> !;
}

struct FirmwareHeap;

// SAFETY: the header binds the firmware's two functions to this trait's contract.
unsafe impl GlobalAlloc for FirmwareHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        bcast_platform_alloc(layout.size(), layout.align())
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: `memory` came from `alloc` with this layout.
        unsafe { bcast_platform_free(memory, layout.size()) }
    }
}

#[global_allocator]
static HEAP: FirmwareHeap = FirmwareHeap;

/// The message is ignored, so that the linker can drop the code that would format it.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    bcast_platform_panic()
}
