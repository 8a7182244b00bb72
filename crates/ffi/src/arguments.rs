//! Every raw pointer from C becomes a checked value here. Each function relies on the crate's safety contract.

use crate::{
    bcast_status::{self, *},
    failure::Failure,
};
use core::{ffi::c_char, fmt, mem::MaybeUninit, ptr, slice};

/// No struct will grow beyond this, so a larger `struct_size` was never set.
const MAX_STRUCT_SIZE: usize = 1024;

pub(crate) type Checked<T> = Result<T, bcast_status>;

pub(crate) fn check<T>(pointer: *const T, count: usize) -> Checked<()> {
    if pointer.is_null() {
        Err(BCAST_ERR_NULL)
    } else if !pointer.is_aligned() || count > isize::MAX as usize / size_of::<T>().max(1) {
        Err(BCAST_ERR_ARGUMENT)
    } else {
        Ok(())
    }
}

pub(crate) unsafe fn input<'a, T>(pointer: *const T, count: usize) -> Checked<&'a [T]> {
    // SAFETY: not null, aligned, and valid for `count` by the contract.
    check(pointer, count).map(|()| unsafe { slice::from_raw_parts(pointer, count) })
}

/// A list whose pointer may be null if it is empty.
pub(crate) unsafe fn list<'a, T>(pointer: *const T, count: usize) -> Checked<&'a [T]> {
    // SAFETY: the contract.
    if count == 0 { Ok(&[]) } else { unsafe { input(pointer, count) } }
}

pub(crate) unsafe fn in_place<'a, T>(pointer: *mut T, count: usize) -> Checked<&'a mut [T]> {
    // SAFETY: as in `input`, and it overlaps no other argument.
    check(pointer, count).map(|()| unsafe { slice::from_raw_parts_mut(pointer, count) })
}

pub(crate) unsafe fn output<'a, T>(pointer: *mut T) -> Checked<&'a mut MaybeUninit<T>> {
    // SAFETY: as in `in_place`; what is there is never read.
    check(pointer, 1).map(|()| unsafe { &mut *pointer.cast() })
}

/// An output that the caller may decline with null.
pub(crate) unsafe fn optional_output<'a, T>(pointer: *mut T) -> Checked<Option<&'a mut MaybeUninit<T>>> {
    // SAFETY: the contract.
    (!pointer.is_null()).then(|| unsafe { output(pointer) }).transpose()
}

pub(crate) unsafe fn text<'a>(pointer: *const c_char) -> Checked<&'a str> {
    check(pointer, 1)?;
    // SAFETY: a C string is valid up to its NUL.
    unsafe { core::ffi::CStr::from_ptr(pointer) }.to_str().map_err(|_| BCAST_ERR_ARGUMENT)
}

/// A C struct that starts with `struct_size` and may gain fields.
///
/// # Safety
///
/// It is `repr(C)`, its first field is a `usize`, and zeros are valid in every field.
pub(crate) unsafe trait Growing: Sized {
    /// Its size in the first release. It has no padding at the end, where a later field would find rubbish.
    const OLDEST: usize;
}

/// Declares a [`Growing`] struct by the last field of its first release.
macro_rules! growing {
    ($name:ty, $last:ident: $type:ty) => {
        const _: () = assert!(core::mem::offset_of!($name, struct_size) == 0);
        const _: () = assert!(<$name as crate::arguments::Growing>::OLDEST % align_of::<$name>() == 0);
        // SAFETY: these structs hold integers, raw pointers and optional functions, or are never read.
        unsafe impl crate::arguments::Growing for $name {
            const OLDEST: usize = core::mem::offset_of!($name, $last) + size_of::<$type>();
        }
    };
}
pub(crate) use growing;

unsafe fn declared_size<T: Growing>(pointer: *const T) -> Checked<usize> {
    check(pointer, 1)?;
    // SAFETY: every version of the struct starts with its size.
    let size = unsafe { pointer.cast::<usize>().read() };
    if (T::OLDEST..=MAX_STRUCT_SIZE).contains(&size) { Ok(size) } else { Err(BCAST_ERR_STRUCT_SIZE) }
}

/// Fields that the caller's header lacks read as zero. Those that this library lacks must be zero.
pub(crate) unsafe fn read_struct<T: Growing>(pointer: *const T) -> Checked<T> {
    // SAFETY: the caller's struct has `size` bytes, and zeros are a valid `T`.
    unsafe {
        let size = declared_size(pointer)?;
        let known = size.min(size_of::<T>());
        if slice::from_raw_parts(pointer.cast::<u8>().add(known), size - known).iter().any(|&byte| byte != 0) {
            return Err(BCAST_ERR_NEWER_CALLER);
        }
        let mut value = MaybeUninit::<T>::zeroed();
        ptr::copy_nonoverlapping(pointer.cast::<u8>(), value.as_mut_ptr().cast(), known);
        Ok(value.assume_init())
    }
}

/// A caller's struct, checked before any work is done and filled after it.
pub(crate) struct StructOut<T> {
    pointer: *mut T,
    size: usize,
}

impl<T: Growing> StructOut<T> {
    pub unsafe fn new(pointer: *mut T) -> Checked<Self> {
        // SAFETY: the contract.
        Ok(Self { pointer, size: unsafe { declared_size(pointer) }? })
    }

    /// Keeps the caller's `struct_size`, and zeroes the fields that this library lacks.
    pub fn fill(self, value: &T) {
        // SAFETY: `new` found `size` bytes there.
        unsafe {
            self.pointer.cast::<u8>().write_bytes(0, self.size);
            ptr::copy_nonoverlapping(
                ptr::from_ref(value).cast::<u8>(),
                self.pointer.cast(),
                self.size.min(size_of::<T>()),
            );
            self.pointer.cast::<usize>().write(self.size);
        }
    }
}

/// A caller's buffer for a result of unknown length.
pub(crate) struct BufferOut<'a> {
    room: &'a mut [MaybeUninit<u8>],
    needed: Option<&'a mut MaybeUninit<usize>>,
    length: usize,
}

impl BufferOut<'_> {
    /// With no capacity, `buffer` may be null.
    pub unsafe fn new(buffer: *mut u8, capacity: usize, needed: *mut usize) -> Checked<Self> {
        // SAFETY: the contract.
        unsafe {
            let room = if capacity == 0 { &mut [] } else { in_place(buffer.cast(), capacity)? };
            Ok(Self { room, needed: optional_output(needed)?, length: 0 })
        }
    }

    fn push(&mut self, bytes: &[u8]) {
        for (place, &byte) in self.room.iter_mut().skip(self.length).zip(bytes) {
            place.write(byte);
        }
        self.length = self.length.saturating_add(bytes.len());
    }

    fn finish(self) -> Result<(), Failure> {
        if let Some(needed) = self.needed {
            needed.write(self.length);
        }
        if self.length > self.room.len() { Err(BCAST_ERR_BUFFER_TOO_SMALL.into()) } else { Ok(()) }
    }

    /// Writes all of `bytes` or none.
    pub fn put_bytes(mut self, bytes: &[u8]) -> Result<(), Failure> {
        if bytes.len() > self.room.len() {
            self.room = &mut [];
        }
        self.push(bytes);
        self.finish()
    }

    /// Writes as much as fits, and always a NUL.
    pub fn put_text(mut self, text: &dyn fmt::Display) -> Result<(), Failure> {
        // This writer never fails.
        let _ = fmt::write(&mut self, format_args!("{text}"));
        if let Some(end) = self.room.get_mut(self.length.min(self.room.len().saturating_sub(1))) {
            end.write(0);
        }
        self.length = self.length.saturating_add(1);
        self.finish()
    }
}

impl fmt::Write for BufferOut<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}
