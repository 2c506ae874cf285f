//! Intel ISA-L, loaded at run time so that nothing needs it to build.

use std::ffi::{CStr, c_int, c_void};

type Generate = unsafe extern "C" fn(vectors: c_int, length: c_int, array: *mut *mut u8) -> c_int;
type InitTables = unsafe extern "C" fn(k: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
type Encode = unsafe extern "C" fn(
    length: c_int,
    k: c_int,
    rows: c_int,
    tables: *const u8,
    data: *mut *mut u8,
    coding: *mut *mut u8,
);

pub struct Isal {
    xor_gen: Generate,
    pq_gen: Generate,
    ec_init_tables: InitTables,
    ec_encode_data: Encode,
}

/// Strips must be of one length, and aligned to 32 bytes in start and length.
impl Isal {
    pub fn load() -> Option<Isal> {
        // SAFETY: loading ISA-L has no side effects, and the types follow its headers.
        unsafe {
            let library = libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW);
            (!library.is_null()).then_some(())?;
            Some(Isal {
                xor_gen: function(library, c"xor_gen")?,
                pq_gen: function(library, c"pq_gen")?,
                ec_init_tables: function(library, c"ec_init_tables")?,
                ec_encode_data: function(library, c"ec_encode_data")?,
            })
        }
    }

    /// Single parity into the last strip.
    pub fn xor_gen<'a>(&self, strips: Vec<&'a mut [u8]>) -> impl FnMut() + use<'a> {
        generate(self.xor_gen, strips)
    }

    /// RAID 6 parity into the last two strips.
    pub fn pq_gen<'a>(&self, strips: Vec<&'a mut [u8]>) -> impl FnMut() + use<'a> {
        generate(self.pq_gen, strips)
    }

    /// The work of a Reed-Solomon encode or rebuild of the last `count` strips. Its speed does
    /// not depend on the coefficients, so these are arbitrary.
    pub fn ec_encode_data<'a>(
        &self,
        mut strips: Vec<&'a mut [u8]>,
        count: usize,
    ) -> impl FnMut() + use<'a> {
        let source_count = strips.len() - count;
        let matrix: Vec<u8> = (2..=u8::MAX).cycle().take(count * source_count).collect();
        let mut tables = vec![0; 32 * matrix.len()];
        let (k, rows) = (source_count as c_int, count as c_int);
        // SAFETY: the tables take 32 bytes for each coefficient.
        unsafe { (self.ec_init_tables)(k, rows, matrix.as_ptr(), tables.as_mut_ptr()) };
        let encode = self.ec_encode_data;
        let mut starts = starts(&mut strips);
        move || {
            let (data, coding) = starts.split_at_mut(source_count);
            let length = strips[0].len() as c_int;
            // SAFETY: the closure holds the strips, which all have this length.
            unsafe {
                encode(length, k, rows, tables.as_ptr(), data.as_mut_ptr(), coding.as_mut_ptr())
            }
        }
    }
}

fn starts(strips: &mut [&mut [u8]]) -> Vec<*mut u8> {
    assert!(strips.iter().all(|strip| strip.len() == strips[0].len()));
    strips.iter_mut().map(|strip| strip.as_mut_ptr()).collect()
}

fn generate(function: Generate, mut strips: Vec<&mut [u8]>) -> impl FnMut() {
    let mut starts = starts(&mut strips);
    move || {
        let (count, length) = (strips.len() as c_int, strips[0].len() as c_int);
        // SAFETY: the closure holds the strips, which all have this length.
        assert_eq!(unsafe { function(count, length, starts.as_mut_ptr()) }, 0);
    }
}

/// # Safety
/// `library` must be loaded, and `F` must be the pointer type of its function `name`.
unsafe fn function<F>(library: *mut c_void, name: &CStr) -> Option<F> {
    // SAFETY: as the caller promises.
    unsafe {
        let address = libc::dlsym(library, name.as_ptr());
        (!address.is_null()).then(|| std::mem::transmute_copy(&address))
    }
}
