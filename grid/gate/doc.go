// Package gate lets the head of a grid use the drives of all its nodes, and keeps every older head away from them.
//
// Each node runs a [Gate], which serves only the highest term that it has seen. The head has one [Queue] for its
// term. That is a [device.Queue] over drives named NODE:PATH, and it holds the head's [Lease]. The head's own node is
// reached through its Gate too, but by function calls.
//
// # Sessions
//
// A session is four connections: control, ring (WriteDurable), writes (with discards) and reads. If one breaks, the
// session is over and its drives are closed. Nothing is ever sent a second time.
//
// A new session ends the one before it. A drive opens only after the requests of its last opening have ended, and it
// is flushed before the head gets it. So what a new head reads is durable, and no late write can change it.
//
// A write is answered when it is durable. Writes to one drive share their flushes.
//
// # Loans
//
// The head can lend the space of one stripe to another node, whose [Borrower] then reads or writes it at the gates.
// A [Loan] names each drive by the head's session and the number of its opening, so it ends with either: with a new
// term, and with a gate that was away. A loan that isn't settled in good order is recalled, and its space is
// used again only when each of its gates refuses it and has none of its requests, or has lost the session.
//
// # Protocol
//
// Everything is a frame: a header of 32 bytes, and then as many bytes as it announces. The first frame each way on
// every connection is a hello, which has the version in its header and JSON after it. It asks to probe, to attach (on
// the control connection) or to join a session that has attached.
//
// The control connection then carries pings, calls such as open and close, and the gate's notice that the session has
// ended. The answer to a ping has the timings of the open drives, as the node measured them, so that the network's
// delay is never held against a drive. It also counts the bytes of the other connections, which shows the head if one
// of them is stuck.
//
// The other connections carry requests and their replies, matched by number and in any order. Each drive has a
// window on each of them: the head keeps no more than so many bytes of requests at the gate. A hung drive can
// therefore fill neither the gate's memory nor the connection.
//
// A borrower's hello names a session without joining it. Its connection carries one request at a time, and the gate
// pings it until the reply. Borrowers have their own share of the gate's memory, so they can't hold up the head.
package gate
