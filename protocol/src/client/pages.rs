//! Gathers a listing that comes a page at a time.

use helixfs_wire::Result;

/// `page` returns the items from a position on, and the position of the next page if there is one.
pub async fn all_pages<P, T, F>(first: P, page: impl Fn(P) -> F) -> Result<Vec<T>>
where
    F: Future<Output = Result<(Vec<T>, Option<P>)>>,
{
    let (mut all, mut next) = (Vec::new(), Some(first));
    while let Some(position) = next {
        let items;
        (items, next) = page(position).await?;
        all.extend(items);
    }
    Ok(all)
}
