// Where a line may not end: within a unit, a date or a file's name, or between a number and its unit.
#let unit = "(?:[kMG]?Wh?|[kM]?J|K|[kcmµ]?m|k?g|[mµ]?L|h|min|s|bar|[kM]?Pa|m?rad|ft|k?Btu|rpm)"
#let word = "[^ \n]*"
#let unbroken = regex((
  word + "\\d (?:[°%$€]" + word + "|" + unit + "(?:[²³/.,;:)”]" + word + "|\\b))",
  word + "(?:[/_]|\\d-\\d|\\.[a-z]{2})" + word,
  "[^ \n]{25,}",
).join("|"))
// table_layout.py reserves the width for a token of about this many characters.
#let is-short(chunk) = chunk.clusters().len() < 25

// A long path breaks after a slash, or else after an underscore, and only then anywhere.
#let split-token(name, separators: ("/\\\\", " _,-")) = {
  if is-short(name) { return (name,) }
  if separators == () { return name.clusters() }
  let parts = name.matches(regex("[^" + separators.first() + "]+[" + separators.first() + "]?|."))
  parts.map(part => split-token(part.text, separators: separators.slice(1))).flatten()
}

#let keep-together(chunk) = if chunk.ends-with(" ") { box(chunk.trim()) + " " } else { box(chunk) }

#let render-text(string) = {
  let from = 0
  for match in string.matches(unbroken) {
    [#string.slice(from, match.start)]
    split-token(match.text).map(keep-together).join()
    from = match.end
  }
  [#string.slice(from)]
}
