"""Small random networks, and the properties that jaxrn must have on each of them.

| Module | Holds |
|---|---|
| `statements` | Each kind of statement: its model text, its named numbers and its meaning |
| `columns` | The same for `observe` lines |
| `cases` | A structure, and a case: that structure with numbers, times and data |
| `strategies` | How Hypothesis draws both |
| `oracle` | The master equation and rate equations of a case, without jaxrn |
| `comparisons` | When numbers, derivatives and samples agree |
| `properties` | What is checked, through jaxrn's public names alone |
| `runner` | Seeded draws, and the tally |

To cover a new statement, give it a class in `statements`, draw it in `strategies`, and let `oracle`
act on it. To add a property, write a function of a case and list it in `properties`.
"""
