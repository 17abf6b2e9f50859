package trust

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestAnIdentityIsStoredPrivatelyAndChecked(t *testing.T) {
	folder, id := Folder(filepath.Join(t.TempDir(), "state", "grid")), must(NewGrid("pool", "n1"))
	if _, err := folder.Identity(); !errors.Is(err, ErrNoIdentity) {
		t.Errorf("before saving: %v", err)
	}
	if first := must(folder.JoinKey()); !bytes.Equal(first, must(folder.JoinKey())) {
		t.Error("the key to join with changed")
	}
	peers := []Peer{{Name: "n1", Address: "a:1"}}
	if err := errors.Join(folder.SaveIdentity(id), folder.SavePeers(peers)); err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(must(folder.Identity()), id) || !reflect.DeepEqual(must(folder.Peers()), peers) {
		t.Error("what was loaded differs")
	}
	for _, file := range must(os.ReadDir(string(folder))) {
		if mode := must(file.Info()).Mode(); mode != 0o600 || file.Name() == joinKeyFile {
			t.Errorf("%s is there, with mode %v", file.Name(), mode)
		}
	}
	if id.Key = must(NewKey()); folder.SaveIdentity(id) == nil {
		t.Error("an identity with the wrong key was saved")
	}
}

func TestOnlyTheAuthoritysCertificatesVerify(t *testing.T) {
	id, other := must(NewGrid("pool", "n1")), must(NewGrid("pool", "n1"))
	if holder := must(id.Authority.Verify(must(id.TLS()).Leaf)); holder != (Holder{"n1", RoleNode, must(RequestKey(must(id.Key.Request())))}) {
		t.Errorf("the holder is %+v", holder)
	}
	if _, err := id.Authority.Verify(must(other.TLS()).Leaf); !errors.Is(err, ErrOtherGrid) {
		t.Errorf("another grid: %v", err)
	}
	other.Grid, other.Authority = id.Grid, must(newAuthority(id.Grid, other.AuthorityKey))
	if _, err := id.Authority.Verify(must(must(other.NewNode("n1")).TLS()).Leaf); !errors.Is(err, ErrStranger) {
		t.Errorf("another authority under the same id: %v", err)
	}
	request := must(id.Key.Request())
	request[len(request)-1]++
	if _, err := id.Issue(request, "n2", RoleNode); err == nil {
		t.Error("a request with a wrong signature was granted")
	}
}

func TestNamesAndAddresses(t *testing.T) {
	for name, valid := range map[string]bool{"n1": true, "0-a": true, "": false, "-a": false, "aBc": false, "a/b": false, "a:b": false} {
		if err := CheckName(name); (err == nil) != valid {
			t.Errorf("%q: %v", name, err)
		}
	}
	for address, valid := range map[string]bool{"10.0.0.1:9400": true, "[::1]:1": true, "N1.example.com:65533": true,
		":9400": false, "0.0.0.0:9400": false, "[::]:1": false, "a:0": false, "a:65534": false, "a:99999": false, "a": false, "a,b:1": false} {
		if err := CheckAddress(address); (err == nil) != valid {
			t.Errorf("%q: %v", address, err)
		}
	}
}
