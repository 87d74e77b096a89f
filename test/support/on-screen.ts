/** What `output` should look like, worked out one character at a time. */
export function onScreen(output) {
  let [ended, line, returned] = ['', '', false]
  for (const character of output) {
    if (character === '\n') [ended, line] = [`${ended}${line}\n`, '']
    else if (character !== '\r') line = returned ? character : line + character
    returned = character === '\r'
  }
  return ended + line
}
