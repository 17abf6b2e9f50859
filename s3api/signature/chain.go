package signature

import "encoding/hex"

// Chain checks the signatures of a body's chunks. Each covers the one before, starting from the request's own,
// so no chunk can be dropped, repeated or moved.
type Chain struct {
	claim  Claim // its signature is the latest that was accepted
	signer *signer
}

// Chain returns the checker for the request's body, or nil unless Verify has accepted a claim of version 4.
func (c *Claim) Chain() *Chain {
	if c.key == nil {
		return nil
	}
	return &Chain{*c, c.key.borrow()}
}

// ChainState is what another node of the grid needs to go on with a chain. Its key signs for one day and region.
type ChainState struct {
	AccessKey, Stamp, Scope, Signature string
	Key                                []byte
}

// State returns the chain as it stands.
func (c *Chain) State() *ChainState {
	return &ChainState{c.claim.AccessKey, c.claim.stamp, c.claim.scope, c.claim.signature, c.claim.key.secret}
}

// Resume returns a chain that goes on from the state.
func (s *ChainState) Resume() *Chain {
	return (&Claim{AccessKey: s.AccessKey, stamp: s.Stamp, scope: s.Scope, signature: s.Signature, key: newSigningKey(s.Key)}).Chain()
}

// Chunk checks the next chunk, given the SHA-256 of its data.
func (c *Chain) Chunk(digest []byte, signature string) error {
	c.signer.begin(algorithmV4+"-PAYLOAD", c.claim.stamp, c.claim.scope, c.claim.signature, emptyDigest)
	return c.check(digest, signature)
}

// Trailer checks the trailer, given the SHA-256 of its canonical lines.
func (c *Chain) Trailer(digest []byte, signature string) error {
	c.signer.begin(algorithmV4+"-TRAILER", c.claim.stamp, c.claim.scope, c.claim.signature)
	return c.check(digest, signature)
}

func (c *Chain) check(digest []byte, signature string) error {
	c.signer.text = hex.AppendEncode(c.signer.text, digest)
	if c.claim.signature = signature; !c.signer.matches(signature) {
		return c.claim.mismatch(string(c.signer.text))
	}
	return nil
}
