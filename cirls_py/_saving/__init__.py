"""What pickling needs: format numbers, compact arrays, and the old paths of classes."""
