//go:build clusters

package s3

import (
	"context"
	"crypto/rand"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/integration/testenv"
)

// Garage acknowledges a deletion once two nodes have it, and lists the object until
// the third does. A volume allows for that, and the suite does not.
type awaitsDeletes struct{ *Store }

func (s awaitsDeletes) Delete(ctx context.Context, names ...string) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	err := s.Store.Delete(ctx, names...)
	for listed := true; listed && err == nil; {
		listed = false
		err = s.List(ctx, "", "", func(o backend.Object) error {
			listed = listed || slices.Contains(names, o.Name)
			return nil
		})
	}
	return err
}

func TestClusterPassesTheSuite(t *testing.T) {
	for name, start := range map[string]func(testing.TB) *testenv.Cluster{"minio": testenv.StartMinIOCluster, "garage": testenv.StartGarageCluster} {
		t.Run(name, func(t *testing.T) {
			cluster := start(t)
			for _, setting := range cluster.Env() {
				name, value, _ := strings.Cut(setting, "=")
				t.Setenv(name, value)
			}
			storetest.Run(t, func(t *testing.T) backend.Store {
				return awaitsDeletes{open(t, Config{Bucket: testenv.ClusterBucket, Prefix: rand.Text(), Endpoint: strings.Join(cluster.Endpoints(), " ")})}
			})
		})
	}
}
