// Package direct moves large bodies between the node that has the client and the drives' gates, so that they
// don't pass through the head.
//
// The head's handler deals with the request as always, and hands two steps to that node: taking in the body, and
// sending a range. It keeps the pins, allocates the space, and lends the node one stripe at a time
// (see package gate). The node encodes and decodes, computes parity, and verifies every frame.
//
// Whatever the node can't move itself is relayed: its plain bytes go through the head's ordinary code, which
// goes round a failed drive and has damage healed. So the node needs to know no more of a failure than that there was one.
//
// A node's mount has a protocol of its own, which carries a plan in place of a large read's bytes: see [LendRead].
// For a large write its calls carry the line of an upload: see [Node.Write].
//
// # Protocol
//
// A transfer has a line of its own, which fails soon after either machine does. A message on it is four bytes of
// length, big-endian, and JSON. The head begins with an offer. Then the node makes calls, one at a time, and the head replies:
//
//	upload:   lend, for a chunk that the node has encoded; the reply has its stripe, unless it must be relayed
//	          written, once all of that chunk's shards are durable, or else relay, which its plain bytes follow
//	download: plan, for the next slices; the offer has the first
//	          relay, whose reply the plain bytes follow
//	          begin, before the first byte goes to the client
//	both:     end, which has no reply
//
// An upload's chunks are reported in order. In place of any reply the head may end the transfer, by the line's own means.
// It then recalls the loans that are open, as it does if the line fails.
package direct
