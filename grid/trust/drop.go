package trust

import (
	"errors"
	"os"
)

// DropIdentity deletes the node's identity and its list of peers, after which the machine is no node.
func (f Folder) DropIdentity() error {
	return errors.Join(os.RemoveAll(f.path(identityFile)), os.RemoveAll(f.path(peersFile)), syncFolder(string(f)))
}
