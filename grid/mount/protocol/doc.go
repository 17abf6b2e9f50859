// Package protocol is what a mount and the head say to each other, over one connection.
//
// A frame is a header of 11 bytes, a body and bulk bytes. The header has the kind, a tag of two bytes, and
// the lengths of the body and the bulk bytes in four each, all big-endian. A body is a message's fields
// in order, as varints and as texts and lists that start with their length. Only a write and the
// reply to a read have bulk bytes.
//
// The client sends a [Hello], and the head answers with a [Welcome] in the newest version that both
// speak. The first fields of those two are the same in every version. Then the client resumes: it
// replays the changes that the head lacks, opens its files again, reclaims its locks, and sends [Resumed].
// A new session does the same, with nothing to replay.
//
// A [Request] takes a tag that is free, and its [Reply] has the same. A connection that breaks answers
// nothing, and the client sends its requests again on the next, under the same tags. A change carries
// a number, by which the head knows whether it has made it already. files.Remote has the rules that make
// this safe across a change of head.
//
// Beside the calls, the client renews its cache lease with [Renew], and the head sends [Notices], which the
// client acknowledges once its kernel has obeyed them. Lookups are counted for one connection only. A call
// that names an inode from an earlier one is answered with Reply.Unknown, and the client sends [Reclaim].
//
// A later release may add versions, but must go on speaking the earlier ones, as clients are upgraded last.
package protocol
