// Package handover lets a head end its term without failing a request.
//
// A request is bound to the core that began it, so the head can go only when none is under way. It can't simply
// wait for that: slow clients overlap for ever, and to hold all new requests behind them would be a long pause.
// So every node has a [Door] in front of its requests, which the head's [Conductor] takes through three stages:
//
//  1. Spooling. A new upload is first taken in whole, into a temporary file, and a new download is first fetched
//     whole. The head thus sees them only briefly, however slow their clients are. This stage lasts until the
//     requests from before it have ended, and nobody waits during it.
//  2. Holding bulk. Large transfers wait until those under way have ended. Uploads are still being taken in.
//  3. Holding all. The small requests under way end within moments, and then the head resigns.
//
// A stage that takes too long is given up for the first, and tried again. A door opens when the term is over, when
// it is told to, or when it has had no order for a while. No rule of consistency rests on any of this: a
// head that goes without it only fails the requests under way.
package handover
