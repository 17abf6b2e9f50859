package catalog

import (
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// The remotes table has a counter of the extra versions that share each remote
// copy, and a queue of the copies that no version names any more.
const (
	remoteShares        byte = 1
	remotePendingDelete byte = 2
)

func remoteKey(kind byte, r record.Remote) []byte {
	return append(wire.AppendBytes(append(table.Remotes.Key(), kind), r.Pool), r.Key...)
}

// PendingRemoteDeletes returns the prefix of the keys that queue a cloud pool's copies
// for deletion. A copy's own key follows it.
func PendingRemoteDeletes(pool string) []byte {
	return remoteKey(remotePendingDelete, record.Remote{Pool: pool})
}

func (e *Edit) shareRemote(v *record.Version) {
	if v.Remote.Pool != "" {
		e.Tx.Add(remoteKey(remoteShares, v.Remote), 1)
	}
}

func (e *Edit) releaseRemote(v *record.Version) error {
	if v.Remote.Pool == "" {
		return nil
	}
	shares, err := e.Tx.Counter(remoteKey(remoteShares, v.Remote))
	if shares > 0 {
		e.Tx.Add(remoteKey(remoteShares, v.Remote), -1)
	} else {
		e.Tx.Put(remoteKey(remotePendingDelete, v.Remote), []byte{0})
	}
	return err
}
