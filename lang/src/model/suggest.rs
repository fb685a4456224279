//! "Did you mean".

/// A question that offers the candidate nearest to a misspelt name, if one is near enough.
pub fn nearest<'a>(name: &str, candidates: impl Iterator<Item = &'a str>) -> Option<String> {
    const LONGEST: usize = 100;
    let name = name.to_lowercase();
    let length = name.chars().count();
    let comparable = candidates.filter(|candidate| length.max(candidate.len()) <= LONGEST);
    let (distance, best) = comparable
        .map(|candidate| (strsim::osa_distance(&name, &candidate.to_lowercase()), candidate))
        .min_by_key(|&(distance, _)| distance)?;
    (distance <= length.div_ceil(3)).then(|| format!("did you mean `{best}`?"))
}
