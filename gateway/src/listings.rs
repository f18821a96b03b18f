//! NFS's cookie verifier. Cookies never lapse, so it is free to carry the cookie at which a listing ends.

use helixfs_wire::op::Listing;

/// Cuts a page off where the listing's first page said, and gives the verifier to send with it.
pub fn end_in_time(page: Listing, after: u64, verifier: u64) -> (Listing, u64) {
    // A client that has lost the verifier sends zero, or that of an earlier listing.
    let page = page.up_to(Some(verifier).filter(|last| (1..=*last).contains(&after)));
    let verifier = page.last_cookie.unwrap_or(0);
    (page, verifier)
}
