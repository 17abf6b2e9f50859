package etcd

import (
	"context"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// regainSpace ends the alarm with which this member refuses all writes once its database has reached the
// quota. Compaction frees the pages within minutes, but only defragmenting shrinks the file.
func (t *tender) regainSpace(ctx context.Context) error {
	s := t.server.Server
	for _, alarm := range s.Alarms() {
		if alarm.Alarm != pb.AlarmType_NOSPACE || alarm.MemberID != t.record.Member || s.Backend().SizeInUse() > quotaBytes/2 {
			continue
		}
		defragmented := make(chan error, 1)
		go func() { // A fatal error ends the goroutine that meets it.
			defer close(defragmented)
			defragmented <- s.Defragment()
		}()
		if err := <-defragmented; err != nil {
			return err
		}
		_, err := s.Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_DEACTIVATE, MemberID: alarm.MemberID, Alarm: alarm.Alarm})
		return err
	}
	return nil
}
