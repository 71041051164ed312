-- The months that a backtest may go back to. Those between two snapshots are rebuilt from both, so
-- they know of the later one.
SELECT month
FROM performance
GROUP BY month
HAVING (SELECT shape <> 'snapshots' FROM tape_shape) OR avg(month_rebuilt::INTEGER) < 0.5
ORDER BY month
