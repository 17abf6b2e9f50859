package identity

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/basaltstore/basalt/appliance/base/policy"
)

const (
	valuesPerSearch = 50
	maxNesting      = 16 // levels of groups within groups
)

// membership holds a user's groups, each by the groupKey of its names and of its DN.
//
// A name is unique only within one branch of a directory, and whoever runs a branch can make a group of any
// name there. So a name stands for one entry, and the others that have it get only its denies.
type membership struct {
	groups    []string
	denyOnly  []string // the names that stand for another entry, and the groups that hold one of the user's groups
	ambiguous []string // those of denyOnly that several entries have an equal claim to

	holders map[string]Holder // by name, of the names that stand for one entry
}

// groupKey returns the one spelling of a group's name or DN.
func groupKey(name string) string {
	if dn, err := ldap.ParseDN(name); err == nil && len(dn.RDNs) > 1 {
		name = dn.String()
	}
	return policy.FoldCase(name)
}

// groupEntries holds groups by the groupKey of their DN.
type groupEntries map[string]*ldap.Entry

// membership fails rather than return some of the groups, since a missing one might hold a deny.
func (s *server) membership(conn *ldap.Conn, found *person, user *ldap.Entry) (membership, error) {
	member := []string{found.dn}
	if s.listsNames() {
		member = append([]string{found.name}, found.aliases...)
	}
	own := groupEntries{}
	if _, err := s.collect(conn, own, "(|"+anyOf(s.MemberAttribute, member)+primaryGroupFilter(user)+")"); err != nil {
		return membership{}, err
	}
	claimants, err := s.claimants(conn, own)
	if err != nil {
		return membership{}, err
	}
	all, err := s.withEnclosing(conn, own)
	if err != nil {
		return membership{}, err
	}
	m := membership{groups: slices.Collect(maps.Keys(own)), holders: map[string]Holder{}}
	for name, entries := range claimants {
		if len(entries) == 1 {
			_, id := s.identify(entries[0])
			m.holders[name] = Holder{ID: id, Branch: branchOf(entries[0])}
		}
		if !slices.ContainsFunc(entries, func(entry *ldap.Entry) bool { return own[groupKey(entry.DN)] == nil }) {
			m.groups = append(m.groups, name)
		} else if len(entries) > 1 {
			m.ambiguous = append(m.ambiguous, name)
		}
	}
	slices.Sort(m.groups)
	for dn, entry := range all {
		// The DN still has the name if the server hides the attribute.
		for _, name := range append(s.namesOf(entry), dn, groupKey(nameInDN(entry.DN, s.GroupAttribute))) {
			if _, granted := slices.BinarySearch(m.groups, name); !granted && name != "" {
				m.denyOnly = append(m.denyOnly, name)
			}
		}
	}
	slices.Sort(m.denyOnly)
	m.denyOnly = slices.Compact(m.denyOnly)
	return m, nil
}

// listsNames reports whether a group lists its members by name rather than by DN.
func (s *server) listsNames() bool { return strings.EqualFold(s.MemberAttribute, "memberUid") }

// primaryGroupFilter matches the group that a user's own entry names, which doesn't list the user.
func primaryGroupFilter(user *ldap.Entry) (filter string) {
	if gid := user.GetEqualFoldAttributeValue("gidNumber"); gid != "" {
		filter = "(&(|(objectClass=posixGroup)(objectClass=group))(gidNumber=" + ldap.EscapeFilter(gid) + "))"
	}
	// In Active Directory the group's SID is the user's, with primaryGroupID for its last four bytes.
	const shortestSID = 12
	sid := user.GetEqualFoldRawAttributeValue("objectSid")
	if rid, err := strconv.ParseUint(user.GetEqualFoldAttributeValue("primaryGroupID"), 10, 32); err == nil && len(sid) >= shortestSID {
		filter += "(objectSid="
		for _, b := range binary.LittleEndian.AppendUint32(slices.Clone(sid[:len(sid)-4]), uint32(rid)) {
			filter += fmt.Sprintf(`\%02x`, b)
		}
		filter += ")"
	}
	return filter
}

// collect adds the groups that match a filter, and returns the DNs of those that are new.
func (s *server) collect(conn *ldap.Conn, groups groupEntries, filter string) (added []string, err error) {
	entries, err := search(conn, s.GroupBase, filter, maxGroups, append(permanentIDs(), s.GroupAttribute)...)
	for _, entry := range entries {
		if key := groupKey(entry.DN); groups[key] == nil {
			groups[key], added = entry, append(added, entry.DN)
		}
	}
	return added, err
}

// namesOf returns the keys of a group's names. A name that poses as a DN under the base is left out.
func (s *server) namesOf(entry *ldap.Entry) (keys []string) {
	base := groupKey(s.GroupBase)
	for _, name := range entry.GetEqualFoldAttributeValues(s.GroupAttribute) {
		if key := groupKey(name); key != base && !strings.HasSuffix(key, ","+base) {
			keys = append(keys, key)
		}
	}
	return keys
}

// claimants returns, for each name of the user's groups, the groups that have the best claim to it.
func (s *server) claimants(conn *ldap.Conn, own groupEntries) (map[string][]*ldap.Entry, error) {
	claimants, rivals := map[string][]*ldap.Entry{}, maps.Clone(own)
	var spellings []string
	for _, entry := range own {
		spellings = append(spellings, entry.GetEqualFoldAttributeValues(s.GroupAttribute)...)
		for _, name := range s.namesOf(entry) {
			claimants[name], spellings = nil, append(spellings, name)
		}
	}
	slices.Sort(spellings)
	isGroup := "(|(" + s.MemberAttribute + "=*)" +
		anyOf("objectClass", []string{"groupOfNames", "groupOfUniqueNames", "groupOfMembers", "posixGroup", "group"}) + ")"
	for some := range slices.Chunk(slices.Compact(spellings), valuesPerSearch) {
		if _, err := s.collect(conn, rivals, "(&"+anyOf(s.GroupAttribute, some)+isGroup+")"); err != nil {
			return nil, err
		}
	}
	for _, entry := range rivals {
		for _, name := range s.namesOf(entry) {
			if entries, wanted := claimants[name]; wanted && !slices.Contains(entries, entry) {
				claimants[name] = append(entries, entry)
			}
		}
	}
	for name, entries := range claimants {
		claimants[name] = s.strongest(entries, name)
	}
	return claimants, nil
}

// strongest keeps the groups that have the name in their DN, if any has, and drops those that lie in a branch below
// another's. Depth alone says nothing: a branch near the base may be run by anybody.
func (s *server) strongest(entries []*ldap.Entry, name string) []*ldap.Entry {
	named := slices.DeleteFunc(slices.Clone(entries), func(entry *ldap.Entry) bool {
		return groupKey(nameInDN(entry.DN, s.GroupAttribute)) != name
	})
	if len(named) > 0 {
		entries = named
	}
	var branches []string
	for _, entry := range entries {
		branches = append(branches, branchOf(entry))
	}
	return slices.DeleteFunc(entries, func(entry *ldap.Entry) bool {
		own := branchOf(entry)
		return slices.ContainsFunc(branches, func(other string) bool { return other != own && encloses(other, own) })
	})
}

// branchOf returns the one spelling of the DN of an entry's parent.
func branchOf(entry *ldap.Entry) string {
	dn, err := ldap.ParseDN(entry.DN)
	if err != nil || len(dn.RDNs) == 0 {
		return ""
	}
	return policy.FoldCase((&ldap.DN{RDNs: dn.RDNs[1:]}).String())
}

// encloses reports whether a branch is another, or lies above it.
func encloses(outer, inner string) bool {
	if !strings.HasSuffix(inner, outer) {
		return false
	}
	above, err := ldap.ParseDN(outer)
	below, otherErr := ldap.ParseDN(inner)
	return err == nil && otherErr == nil && (outer == inner || above.AncestorOf(below))
}

// withEnclosing returns the groups together with those that hold any of them, at any depth.
func (s *server) withEnclosing(conn *ldap.Conn, own groupEntries) (groupEntries, error) {
	if s.listsNames() {
		return own, nil
	}
	all := maps.Clone(own)
	var level []string
	for _, entry := range own {
		level = append(level, entry.DN)
	}
	for depth := 0; len(level) > 0; depth++ {
		var next []string
		for some := range slices.Chunk(level, valuesPerSearch) {
			added, err := s.collect(conn, all, anyOf(s.MemberAttribute, some))
			if err != nil {
				return nil, err
			}
			next = append(next, added...)
			if len(all) > maxGroups || len(added) > 0 && depth == maxNesting {
				return nil, fmt.Errorf("a user is in more than %d groups, or they nest more than %d deep", maxGroups, maxNesting)
			}
		}
		level = next
	}
	return all, nil
}
