// Package forward passes the S3 and admin requests that any node takes to the head, and the answers back.
//
// A request travels as the node's server parsed it, and the answer as the calls that the head's handler made on
// its http.ResponseWriter, which the node repeats on its own. So the node's server speaks HTTP to the client just
// as the head's would, and polices it. The client's address and TLS state lie beside the headers, where no client
// can reach them.
//
// # Protocol
//
// Connections are authenticated before this package sees them. All that they carry are frames: a byte for the
// kind, four for the payload's length, big-endian, and the payload. In a payload a number is a varint, and a
// string is its length and its bytes. The node begins with a hello, which has the protocol's version, the
// connection's purpose and a session's id. The head answers pong, or declined with a reason.
//
// A session is one connection that carries only pings, and the connections for requests that name its id. When
// the first fails or falls silent, each side closes all the others. A request therefore needs no timeout: it may
// take as long as its client or its operation does, and still ends soon after either machine does. A head that
// is short of memory or connections says crowded before a pong. The node then evicts its clients that have fallen
// behind, as the head does its own, and closes its unused connections.
//
// A connection carries one request at a time:
//
//	node: request, with the body if that is short and has arrived
//	head: notHead, or declined, which also ends the connection; both promise that nothing was done. Or else:
//	head: continue, if the handler sends 100 Continue
//	head: wantBody, when the handler first reads a body that didn't come with the request
//	node: any number of data, and then lastData or bodyFailed
//	head: answer, any number of data, flush and askRoom, and then end or abort
//
// The node stops sending a body when the answer begins, and closes the connection afterwards. It replies to
// askRoom with room once its client can take more, so that a download can wait without holding the head's memory.
//
// In place of wantBody, or of the answer's data, the two sides may exchange frames of the kind transfer. Those are
// the line of package direct. The answer may come between them, and any other frame from the head ends the transfer.
package forward
